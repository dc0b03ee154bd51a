//! xtask as cargo's `RUSTC_WRAPPER`, so that the object's bytes do not depend on where it is built.
//!
//! Cargo gives each crate a `-C metadata` hash, which ends up in symbol names and BTF. It covers
//! the absolute path of a dependency outside the workspace, as common/ is for ebpf/, and the host
//! and cargo's version too. The wrapper puts the package's name and version in its place.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::toolchain::TARGET;
use crate::shell::Result;

const MARKER: &str = "BAYWALL_XTASK_WRAPS_RUSTC";

pub fn install(cargo: &mut Command) -> Result {
    cargo.env("RUSTC_WRAPPER", env::current_exe()?).env(MARKER, "1");
    Ok(())
}

pub fn is_called() -> bool {
    env::var_os(MARKER).is_some()
}

/// Becomes the compiler that `command_line` names.
pub fn run(command_line: &[&str]) -> Result {
    let (rustc, arguments) = command_line.split_first().ok_or("cargo named no compiler")?;
    let mut command = Command::new(rustc);
    let [name, version, folder] =
        ["CARGO_PKG_NAME", "CARGO_PKG_VERSION", "CARGO_MANIFEST_DIR"].map(env::var);
    match (name, version, folder) {
        (Ok(name), Ok(version), Ok(folder)) if arguments.contains(&TARGET) => {
            command.args(pin(arguments, &format!("{name}-{version}"), &folder))
        }
        _ => command.args(arguments),
    };
    Err(format!("cannot start {rustc}: {}", command.exec()).into())
}

fn pin(arguments: &[&str], package: &str, folder: &str) -> Vec<String> {
    let pinned = arguments.iter().map(|&argument| match argument.strip_prefix("metadata=") {
        Some(_) => format!("metadata={package}"),
        None => argument.to_owned(),
    });
    // A downloaded package's folder is named after the mirror that it came from.
    pinned.chain([format!("--remap-path-prefix={folder}=/remapped/{package}")]).collect()
}
