//! `baywall manual` and `baywall completions`.

use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Command, Outcome};

/// Write the man pages
#[derive(clap::Args)]
pub struct ManualArgs {
    /// An existing folder, such as /usr/local/share/man/man1
    folder: PathBuf,
}

/// Print a shell's completion script
#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell that is to read it
    shell: Shell,
}

pub fn pages(args: ManualArgs) -> Outcome {
    Ok(clap_mangen::generate_to(Command::command(), &args.folder)
        .with_context(|| args.folder.display().to_string())?)
}

pub fn completions(args: CompletionsArgs) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Command::command(), "baywall", &mut script);
    super::print(&String::from_utf8_lossy(&script))
}
