//! Builds AMFS and its kernel, and runs them in QEMU guests.

mod bench;
mod build;
mod demo;
mod dist;
mod fuzz;
mod guest;
mod host;
mod kills;
mod run;
mod size;
mod test;
mod xfstests;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use build::kernel::{Flavour, Kernel};
use build::module::Module;
use build::toolchain::Toolchain;
use guest::Rebuild;

/// Builds AMFS and its kernel, and runs them in QEMU guests
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
struct Cli {
    /// When to build the module and the programs that guests run
    #[arg(
        long,
        global = true,
        value_enum,
        default_value_t,
        overrides_with = "rebuild"
    )]
    rebuild: Rebuild,
    /// The guests' kernel [default: stock for demo, and otherwise plain]
    #[arg(long, global = true, value_enum)]
    kernel: Option<Flavour>,
    /// The same as --kernel debug
    #[arg(long, global = true, conflicts_with = "kernel")]
    debug: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Cut the power under a ledger that keeps no log, on AMFS and on ext4-DAX
    Demo,
    /// Run the lints, the host's tests and the guests' suites
    Test(test::Args),
    /// Run a command, or a shell, in a guest with AMFS on /mnt/amfs
    Run(run::Args),
    /// Cut the power at random moments, and verify what each cut leaves
    Kills(kills::Args),
    /// Time AMFS beside another DAX file system
    Bench(bench::Args),
    /// Fuzz the parsers of the core with damaged volumes
    Fuzz(fuzz::Args),
    /// Run xfstests from a tree that you have built
    Xfstests(xfstests::Args),
    /// Build Debian packages of the tools, the library and the module's source
    Dist(dist::Args),
    /// Build amfs.ko and print its path
    Module {
        /// Also build it under clippy, with warnings denied
        #[arg(long)]
        clippy: bool,
    },
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.rebuild.choose();
    match (cli.kernel, &cli.command) {
        (Some(flavour), _) => flavour,
        _ if cli.debug => Flavour::Debug,
        // Installing a kernel is quicker than building one.
        (None, Command::Demo) => Flavour::Stock,
        (None, _) => Flavour::Plain,
    }
    .choose();
    dispatch(cli.command).unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        ExitCode::FAILURE
    })
}

fn dispatch(command: Command) -> Result<ExitCode> {
    match command {
        Command::Demo => demo::main()?,
        Command::Run(args) => return run::main(&args),
        Command::Test(args) => return test::main(&args),
        Command::Xfstests(args) => return xfstests::main(&args),
        Command::Kills(args) => kills::main(&args)?,
        Command::Bench(args) => bench::main(&args)?,
        Command::Fuzz(args) => fuzz::main(&args)?,
        Command::Dist(args) => dist::main(&args)?,
        Command::Module { clippy } => module(clippy)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn module(clippy: bool) -> Result<()> {
    let toolchain = &Toolchain::prepare()?;
    let kernel = &Kernel::prepare(toolchain, Flavour::chosen())?;
    let module = Module { toolchain, kernel };
    if clippy {
        module.lint()?;
    }
    module.build()?;
    println!("{}", module.last_good()?.display());
    Ok(())
}
