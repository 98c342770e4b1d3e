//! Gives the shared library the name under which programs ask for it.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libamfs.so.1");
}
