//! For a volume with a cold device: files that outgrow its persistent memory, and never change
//! while they move between the tiers.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use amfs_churn as churn;
use amfs_explorer::state::Bytes;
use anyhow::{ensure, Result};

const FILES: usize = 5;
const CHUNK: usize = 1 << 20;

/// Makes the files if `create`, verifies them, and returns how many they are. Each is as large as
/// the persistent memory, whose size is `fast`.
pub fn verify(directory: &Path, fast: usize, seed: u64, create: bool) -> Result<u64> {
    let (noise, mut found) = (Bytes::random(seed, 2 * CHUNK).0, vec![0; CHUNK]);
    for number in 0..FILES {
        let path = directory.join(format!("load-ballast-{number}"));
        // No two chunks are alike, nor one shifted by whole pages against another.
        let chunks = || (0..fast / CHUNK).map(|index| &noise[index * FILES + number..][..CHUNK]);
        if create {
            let mut file = File::create_new(&path)?;
            chunks().try_for_each(|chunk| file.write_all(chunk))?;
        }
        let mut file = File::open(&path)?;
        for (index, chunk) in chunks().enumerate() {
            file.read_exact(&mut found)?;
            ensure!(found == chunk, "{} differs in MiB {index}", path.display());
        }
    }
    Ok(FILES as u64)
}

/// Starts moving data, for ever, and returns once some has moved.
pub fn start_moving(directory: &Path) -> Result<()> {
    let (root, mut rng) = (File::open(directory)?, fastrand::Rng::new());
    while churn::round(&root, &mut rng)? == 0 {}
    std::thread::spawn(move || loop {
        if let Err(error) = churn::round(&root, &mut rng) {
            eprintln!("Error: a move failed: {error}");
            std::process::exit(1);
        }
    });
    Ok(())
}
