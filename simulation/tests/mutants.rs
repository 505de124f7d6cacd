//! Running the mutants takes a build each, so the tests only keep their edits in step with the code.

use std::fs::read_to_string;
use std::path::Path;

#[test]
fn every_mutant_still_names_one_place_in_the_source() {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    let file: toml::Table = read_to_string(here.join("mutants.toml")).unwrap().parse().unwrap();
    for mutant in file["mutant"].as_array().unwrap() {
        for edit in mutant["edits"].as_array().unwrap() {
            let [path, old] = [0, 1].map(|index| edit[index].as_str().unwrap());
            let source = read_to_string(here.join("../crates").join(path)).unwrap();
            assert_eq!(source.matches(old).count(), 1, "{}: `{old}` in {path}", mutant["name"]);
        }
    }
}
