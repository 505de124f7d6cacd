//! Route files of each format: no route comes from nowhere, and reading twice changes nothing.

use savnet_feeds::routes::RouteFiles;

pub fn check(bytes: &[u8]) {
    let mut files = RouteFiles::default();
    match files.read(bytes) {
        Ok(announced) => {
            assert_eq!(files.read(bytes).ok(), Some(announced));
            let routes = files.into_routes();
            assert!(routes.total() <= announced);
            for (_, prefix, path) in routes.iter() {
                assert_eq!(prefix, prefix.trunc());
                assert!(path.asns().windows(2).all(|pair| pair[0] != pair[1]));
            }
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
    }
}
