//! Real programs keep their data on the volume.

use crate::support::prelude::*;

pub const TESTS: &[Test] = &[portable!(git), portable!(sqlite), portable!(copy_of_a_tree)];

fn git(volume: &Volume) -> Outcome {
    let git = |arguments: &str| {
        let line = format!("-c user.name=test -c user.email=test@invalid {arguments}");
        run("git", &Vec::from_iter(line.split(' ')))
    };
    git("init -q --template=")?;
    for version in 0..2 {
        for index in 0..20 {
            fs::write(index.to_string(), noise(version + index, 5000))?;
        }
        git("add .")?;
        git("commit -q -m version")?;
    }
    git("repack -q -a -d")?;
    volume.remount()?;
    git("fsck --strict")?;
    assert_eq!(git("status --porcelain")?, "");
    git("checkout -q HEAD~")?;
    holds("7", &noise(7, 5000))
}

fn sqlite(volume: &Volume) -> Outcome {
    for journal in ["delete", "wal"] {
        let sql = |text: &str| run("sqlite3", &["-bail", journal, text]);
        sql(&format!(
            "pragma journal_mode = {journal}; pragma mmap_size = 100000000;
             create table numbers(value integer primary key, padding);
             insert into numbers select value, zeroblob(200) from generate_series(1, 2000);
             begin; delete from numbers; rollback;
             delete from numbers where value > 1000; vacuum;"
        ))?;
        volume.cut_power(())?;
        let found = sql("pragma integrity_check; select sum(value) from numbers;")?;
        assert_eq!(found, "ok\n500500\n");
    }
    Ok(())
}

fn copy_of_a_tree(volume: &Volume) -> Outcome {
    run("cp", &["-a", "/etc", "copy"])?;
    volume.remount()?;
    run("diff", &["-r", "--no-dereference", "/etc", "copy"])?;
    Ok(())
}
