fn main() {
    // `savnet lab` has the examples built in.
    println!("cargo::rerun-if-changed=../../examples");
}
