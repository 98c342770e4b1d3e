//! A ledger that lives in a mapped file and keeps no log.
//!
//! A payment changes several pages with plain stores. `fbegin` before them and `fdatasync` after them
//! make it all-or-nothing, so there is no recovery code: after a power cut, map the file and go on.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use amfs_abi::{fbegin, PAGE};
use amfs_mapping::Mapping;
use anyhow::{ensure, Context, Result};
use clap::Parser;

const ACCOUNTS: usize = 64;
const OPENING_BALANCE: u64 = 1_000_000;
const PAYEES: u64 = 8;

/// Each account has a page to itself, and the page after them counts the payments.
const PAYMENTS: usize = ACCOUNTS * PAGE;
const SIZE: usize = PAYMENTS + PAGE;

/// A ledger in a mapped file, with no log of its own.
#[derive(Parser)]
enum Command {
    /// Create a ledger
    Create { file: PathBuf },
    /// Make payments until killed
    Pay { file: PathBuf },
    /// Add up the accounts, and fail unless the books balance
    Audit { file: PathBuf },
}

struct Ledger {
    file: File,
    books: Mapping,
}

impl Ledger {
    /// One account shares a tenth of its money among others. Returns the payment's number.
    fn pay(&self, atomically: bool) -> Result<u64> {
        if atomically {
            fbegin(&self.file).context("fbegin")?;
        }

        let payer = fastrand::usize(..ACCOUNTS) * PAGE;
        let share = self.books.load(payer) / 10 / PAYEES;
        self.books
            .store(payer, self.books.load(payer) - share * PAYEES);
        // Until this loop ends, money is missing from the books.
        for _ in 0..PAYEES {
            let payee = fastrand::usize(..ACCOUNTS) * PAGE;
            self.books.store(payee, self.books.load(payee) + share);
        }
        let number = self.books.load(PAYMENTS) + 1;
        self.books.store(PAYMENTS, number);

        self.file.sync_data().context("fdatasync")?;
        Ok(number)
    }

    fn pay_until_killed(&self) -> Result<()> {
        let atomically = self.has_sections()?;
        if atomically {
            println!("each payment is fbegin, stores, fdatasync");
        } else {
            println!("no fbegin on this file system: each payment is stores, fdatasync");
        }
        loop {
            let number = self.pay(atomically)?;
            if number % 500 == 0 {
                println!("{number} payments are durable");
            }
        }
    }

    fn has_sections(&self) -> Result<bool> {
        match fbegin(&self.file).and_then(|()| self.file.sync_all()) {
            Ok(()) => Ok(true),
            Err(error) if error.raw_os_error() == Some(libc::ENOTTY) => Ok(false),
            Err(error) => Err(error).context("cannot commit an empty section"),
        }
    }

    fn audit(&self) -> Result<()> {
        let payments = self.books.load(PAYMENTS);
        let due = ACCOUNTS as u64 * OPENING_BALANCE;
        let balances = (0..ACCOUNTS).map(|account| self.books.load(account * PAGE));
        let held = balances.fold(0, u64::saturating_add);
        println!("{payments} payments made; the accounts hold ${held} of ${due}");
        ensure!(held == due, "the books are off by ${}", held.abs_diff(due));
        println!("the books balance");
        Ok(())
    }

    fn create(path: &Path) -> Result<()> {
        let mut books = vec![0; SIZE];
        for account in books.chunks_mut(PAGE).take(ACCOUNTS) {
            account[..8].copy_from_slice(&OPENING_BALANCE.to_ne_bytes());
        }
        let file = File::create_new(path);
        let mut file = file.with_context(|| format!("cannot create {}", path.display()))?;
        file.write_all(&books)?;
        file.sync_all()?;
        println!("{ACCOUNTS} accounts, a page each, open with ${OPENING_BALANCE} apiece");
        Ok(())
    }

    fn open(path: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path);
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        let size = file.metadata()?.len();
        ensure!(
            size == SIZE as u64,
            "{} is not a ledger: it has {size} bytes, not {SIZE}",
            path.display()
        );
        let books = Mapping::shared(&file, SIZE).context("mmap")?;
        Ok(Self { file, books })
    }
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Create { file } => Ledger::create(&file),
        Command::Pay { file } => Ledger::open(&file)?.pay_until_killed(),
        Command::Audit { file } => Ledger::open(&file)?.audit(),
    }
}
