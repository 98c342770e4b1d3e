//! Runs the ledger on the host's own file system, to show that its audit can fail.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

#[test]
fn the_audit_notices_a_missing_dollar() {
    let directory = tempfile::tempdir().unwrap();
    let books = directory.path().join("books");
    let ledger = |command| {
        let mut ledger = Command::new(env!("CARGO_BIN_EXE_amfs-ledger"));
        let output = ledger.arg(command).arg(&books).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat());
        (output.status.success(), text.unwrap())
    };
    assert!(ledger("create").0);
    assert!(matches!(ledger("audit"), (true, text) if text.contains("the books balance")));

    let file = File::options().write(true).open(&books).unwrap();
    file.write_all_at(&999_999u64.to_ne_bytes(), 0).unwrap();
    assert!(matches!(ledger("audit"), (false, text) if text.contains("off by $1\n")));
}
