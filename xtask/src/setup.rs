//! Installs what a fresh Debian machine lacks.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};

use crate::shell::{self, Result, Run, command, say};

pub const DEMO_PACKAGES: &[&str] = &["gcc", "libc6-dev", "iproute2", "ethtool"];

/// What the tests need besides the demo's packages.
pub const TEST_PACKAGES: &[&str] = &[
    "bsdutils",    // script, to run a command on a terminal
    "chromium",    // to open the HTML reports
    "g++",         // libFuzzer is built when its target is linted
    "libpcap-dev", // the tests' own reader of captures
    "python3",
    "python3-venv",
    "tshark",
    "util-linux", // setpriv, to take capabilities away
];

/// What the benchmark needs besides the demo's packages: its harness, and the peers.
pub const BENCH_PACKAGES: &[&str] = &[
    "libpcap-dev",
    "nftables",
    "openssl",
    "openvpn",
    "tshark",
    "util-linux",
    "wireguard-go",
    "wireguard-tools",
];

/// Debian's compiler has a prebuilt BPF `core`, which rustup's lacks.
pub const BPF_COMPILER_PACKAGES: &[&str] =
    &["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];

/// bpf-linker reads the compiler's bitcode, so its LLVM must be no older than the compiler's.
pub const LLVM: &str = "22";
const BPF_LINKER: &str = "0.13.0";

/// Installs those of `packages` that are missing. Without dpkg it can only name them.
pub fn apt(packages: &[&str]) -> Result {
    if command("dpkg-query").arg("--version").read().is_err() {
        say(&format!("this is not Debian: install your equivalents of {}", packages.join(", ")));
        return Ok(());
    }
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    say(&format!("installing Debian packages: {}", missing.join(", ")));
    // Through env, because sudo drops the variable, and tshark would stop to ask a question.
    let apt_get = || -> Result<_> {
        let mut apt_get = shell::as_root("env")?;
        apt_get.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet"]);
        apt_get.args(["--option", "DPkg::Lock::Timeout=300"]);
        Ok(apt_get)
    };
    // One unreachable source fails the update, though the others may have all that we need.
    if let Err(error) = apt_get()?.arg("update").run() {
        say(&format!("{error}; trying with the lists at hand"));
    }
    apt_get()?.args(["install", "--yes", "--no-install-recommends"]).args(missing).run()
}

/// Makes sure of rustfmt and clippy.
pub fn rust_components() -> Result {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if shell::cargo().args([subcommand, "--version"]).read().is_err() {
            say(&format!("installing {component}"));
            command("rustup").args(["component", "add", component]).run()?;
        }
    }
    Ok(())
}

/// Returns the pinned bpf-linker. Another version that the user has installed is left alone.
pub fn bpf_linker() -> Result<PathBuf> {
    let private = shell::cargo_home().join(format!("baywall/bpf-linker-{BPF_LINKER}"));
    let ours = private.join("bin/bpf-linker");
    let pinned = format!("bpf-linker {BPF_LINKER}");
    for linker in [Path::new("bpf-linker"), &ours] {
        if command(linker).arg("--version").read().is_ok_and(|version| version == pinned) {
            return Ok(linker.to_owned());
        }
    }
    apt(&["g++", &format!("llvm-{LLVM}"), &format!("llvm-{LLVM}-dev")])?;
    say(&format!("installing {pinned} in {}", private.display()));
    let prefix = PathBuf::from(command(format!("llvm-config-{LLVM}")).arg("--prefix").read()?);
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths([prefix.join("bin")].into_iter().chain(env::split_paths(&path)))?;
    shell::cargo()
        .args(["install", "bpf-linker", "--locked", "--force", "--version", BPF_LINKER])
        .args(["--no-default-features", "--features", &format!("llvm-{LLVM}"), "--root"])
        .arg(&private)
        .env("LLVM_PREFIX", prefix)
        .env("PATH", path)
        .run()?;
    Ok(ours)
}

/// Returns the Python of a virtual environment that holds tests/requirements.txt.
pub fn python() -> Result<PathBuf> {
    let venv = shell::target_dir().join("venv");
    let python = venv.join("bin/python");
    let requirements = shell::read_file(&shell::root().join("tests/requirements.txt"))?;
    // Written last, so an install that was interrupted is done again.
    let installed = venv.join("requirements.txt");
    if !python.exists() || fs::read(&installed).ok().as_ref() != Some(&requirements) {
        say(&format!("installing tests/requirements.txt in {}", venv.display()));
        command("python3").args(["-m", "venv", "--clear"]).arg(&venv).run()?;
        command(&python)
            .args(["-m", "pip", "install", "-q", "-r", "tests/requirements.txt"])
            .run()?;
        shell::write_file(&installed, &requirements)?;
    }
    Ok(python)
}

/// Returns promtool. Installing Debian's package would start a server, so it is only unpacked.
pub fn promtool() -> Result<PathBuf> {
    let folder = shell::target_dir().join("prometheus");
    let ours = folder.join("usr/bin/promtool");
    let works = |tool: &&Path| command(tool).arg("--version").read().is_ok();
    if let Some(tool) = [Path::new("promtool"), &ours].into_iter().find(works) {
        return Ok(tool.to_owned());
    }
    say(&format!("unpacking Debian's prometheus package in {}", folder.display()));
    fs::create_dir_all(&folder)?;
    let download =
        || command("apt-get").args(["download", "prometheus"]).current_dir(&folder).run();
    download()
        .or_else(|_| shell::as_root("apt-get")?.arg("update").run().and_then(|()| download()))?;
    for entry in fs::read_dir(&folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "deb") {
            command("dpkg-deb").arg("--extract").arg(&path).arg(&folder).run()?;
        }
    }
    Ok(ours)
}

fn is_installed(package: &str) -> bool {
    let query = ["--show", "--showformat", "${db:Status-Status}\n", package];
    let states = command("dpkg-query").args(query).read().unwrap_or_default();
    states.lines().any(|state| state == "installed")
}
