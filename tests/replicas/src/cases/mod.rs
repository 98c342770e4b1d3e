//! The test cases. Each has new directories.

mod bare;
mod command;
mod equality;
mod failures;
mod guards;
mod lacking;
mod remote;
mod rich;
mod scale;
mod tree;
mod volume;

use std::path::PathBuf;

use anyhow::{ensure, Result};
use libtest_mimic::{Arguments, Trial};

use crate::rig::Rig;
use crate::trees::is_root;

type Case = (&'static str, fn(&mut Rig) -> Result<()>);

/// Names each function after its module and itself.
macro_rules! cases {
    ($($module:ident: $($case:ident),*;)*) => {
        &[$($((concat!(stringify!($module), "::", stringify!($case)), $module::$case)),*),*]
    };
}

const CASES: &[Case] = cases! {
    tree: everything_is_kept, changes_follow, kinds_change, deleting_is_opt_in,
        a_directory_goes_to_one_node, the_copy_restores;
    scale: many_directories;
    command: a_dry_run_changes_nothing, verify_finds_damage,
        a_lost_copy_is_noticed, runs_do_not_overlap, bandwidth_is_limited, every_keeps_up,
        bad_input_is_refused, the_probe_sets_the_threshold;
    guards: another_source_changes_nothing, a_new_machine_overwrites_nothing,
        a_lost_state_needs_nobody_if_nothing_differs, a_write_only_copy_is_not_overwritten,
        an_empty_first_source_binds_nothing, a_service_stops_only_for_a_person;
    equality: the_xattrs_of_rsync_arrive, links_that_only_the_copy_has_are_parted;
    remote: a_path_is_text_for_a_shell, a_path_is_text_for_a_daemon, a_banner_changes_nothing;
    failures: a_daemon_is_killed, the_only_daemon_is_killed, a_daemon_hangs, a_worker_is_killed,
        the_command_is_killed, a_node_shows_another_tree, a_file_is_refused, a_daemon_rewrites_links,
        as_root_owners_cannot_be_held, as_root_fake_super_holds_them;
    lacking: only_files_with_acls_are_partial, giving_acls_up_grants_nothing,
        a_build_lacks_everything, a_daemon_refuses_everything;
    bare: modes_are_narrowed;
    rich: held_through_any_stage, held_through_a_stage_on_amfs, held_with_an_empty_mask,
        refused_by_the_volume, refused_by_rsync;
    volume: only_commits_are_sent, lost_writes_stop_no_run,
        nothing_is_missed, a_writer_goes_on, an_ordinary_user_walks;
};

#[derive(clap::Args)]
pub struct Args {
    /// Where to make sources. The cases named volume:: and rich:: need it to be on AMFS, and root
    sources: PathBuf,
    /// Where to make copies
    copies: PathBuf,
    /// Run the cases whose names contain one of these
    #[arg(required = true)]
    words: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    for word in &args.words {
        ensure!(
            CASES.iter().any(|(name, _)| name.contains(word)),
            "no case is named {word}"
        );
    }
    let is_chosen = |(name, _): &&Case| args.words.iter().any(|word| name.contains(word));
    let trial = |&(name, case): &Case| {
        let (sources, copies) = (args.sources.clone(), args.copies.clone());
        let run = move || Rig::new(&sources, &copies).and_then(|mut rig| case(&mut rig));
        Trial::test(name, move || {
            run().map_err(|error| format!("{error:#}").into())
        })
        .with_ignored_flag(name.contains("as_root") && !is_root())
    };
    let arguments = Arguments {
        // Some cases limit the bandwidth or set deadlines, which other cases would disturb.
        test_threads: Some(1),
        ..Arguments::default()
    };
    let trials = CASES.iter().filter(is_chosen).map(trial).collect();
    let failed = libtest_mimic::run(&arguments, trials).num_failed;
    ensure!(failed == 0, "{failed} cases failed");
    Ok(())
}
