//! What must hold for any input. Each module's `check` panics if it does not.
//!
//! The programs in `fuzz_targets/` give these checks to libFuzzer. The tests only replay the corpus,
//! so that they need no build of libFuzzer.

pub mod bmp;
pub mod installer;
pub mod message;
pub mod netlink;
pub mod route_file;
pub mod rpki_file;
pub mod rtr;
pub mod session;
pub mod spa;

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    fn check_for(corpus: &str) -> fn(&[u8]) {
        match corpus {
            "bmp" => bmp::check,
            "installer" => installer::check,
            "message" => message::check,
            "netlink" => netlink::check,
            "route_file" => route_file::check,
            "rpki_file" => rpki_file::check,
            "rtr" => rtr::check,
            "session" => session::check,
            "spa" => spa::check,
            _ => panic!("no check reads the corpus {corpus}"),
        }
    }

    #[test]
    fn every_input_of_each_corpus_passes_its_check() {
        for corpus in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus")).unwrap() {
            let corpus = corpus.unwrap();
            let check = check_for(corpus.file_name().to_str().unwrap());
            for input in fs::read_dir(corpus.path()).unwrap() {
                let input = input.unwrap().path();
                println!("{}", input.display());
                check(&fs::read(input).unwrap());
            }
        }
    }
}
