//! Finds or installs a compiler for the BPF target.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::stamp::Versions;
use crate::setup;
use crate::shell::{self, Result, Run, command};

pub const TARGET: &str = "bpfel-unknown-none";

pub struct Toolchain {
    compiler: Compiler,
    linker: PathBuf,
    pub objcopy: PathBuf,
}

struct Compiler {
    /// The folder of rustc and cargo-clippy.
    bin: PathBuf,
    sysroot: PathBuf,
    /// Whether `core` must be built from rust-src, which takes nightly cargo too.
    builds_core: bool,
}

impl Toolchain {
    pub fn find() -> Result<Toolchain> {
        let compiler = match Compiler::nightly() {
            // Debian's goes first where both are installed: the committed bytes come from it.
            Some(nightly) if Compiler::debian().is_none() => nightly,
            _ => {
                setup::apt(setup::BPF_COMPILER_PACKAGES)?;
                Compiler::debian().ok_or(
                    "no compiler for BPF: run `rustup toolchain install nightly -c rust-src,clippy`",
                )?
            }
        };
        Ok(Toolchain { linker: setup::bpf_linker()?, objcopy: compiler.objcopy()?, compiler })
    }

    /// `cargo build` or `cargo clippy` on ebpf/. The user's own flags do not reach it.
    pub fn cargo(&self, subcommand: &str) -> Command {
        let Compiler { bin, sysroot, builds_core } = &self.compiler;
        let mut cargo = match (subcommand, builds_core) {
            ("clippy", _) => command(bin.join("cargo-clippy")),
            (_, true) => command(bin.join("cargo")),
            (_, false) => shell::cargo(),
        };
        cargo.args([subcommand, "--release", "--locked", "--target", TARGET]);
        if *builds_core {
            cargo.args(["-Z", "build-std=core"]).env("CARGO", bin.join("cargo"));
        }
        let remap = |from: &Path, to| format!("--remap-path-prefix={}={to}", from.display());
        let flags = [
            "-Ctarget-cpu=v3".to_owned(),
            // The linker derives BTF from the debug information.
            "-Cdebuginfo=2".to_owned(),
            "-Clink-arg=--btf".to_owned(),
            // With that expansion on, every memset becomes a call to a loop over bytes.
            "-Clink-arg=--disable-expand-memcpy-in-order".to_owned(),
            format!("-Clinker={}", self.linker.display()),
            // The last prefix that matches wins, and Debian's sysroot is all of /usr.
            remap(sysroot, "/remapped/sysroot"),
            remap(&shell::cargo_home(), "/remapped/cargo"),
            remap(&shell::root(), "/remapped/checkout"),
            remap(&build_dir(), "/remapped/target"),
        ];
        cargo
            .current_dir(shell::root().join("ebpf"))
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
            .env("CARGO_TARGET_DIR", build_dir())
            .env("CARGO_INCREMENTAL", "0")
            // aya's bindings follow the host unless told. We use none that differ between hosts.
            .env("AYA_BPF_TARGET_ARCH", "x86_64")
            .env("RUSTC", bin.join("rustc"))
            .env("RUSTC_BOOTSTRAP", "1");
        cargo
    }

    pub fn versions(&self) -> Result<Versions> {
        let version = |program: &Path| command(program).arg("--version").read();
        let objcopy = version(&self.objcopy)?;
        let llvm = objcopy.lines().find(|line| line.contains("LLVM version")).unwrap_or("unknown");
        Ok(Versions {
            compiler: version(&self.compiler.bin.join("rustc"))?,
            linker: version(&self.linker)?,
            objcopy: llvm.trim().to_owned(),
        })
    }
}

pub fn build_dir() -> PathBuf {
    shell::target_dir().join("ebpf")
}

impl Compiler {
    fn debian() -> Option<Compiler> {
        let compiler = Compiler::at(Path::new("/usr/bin/rustc"), false)?;
        compiler.sysroot.join("lib/rustlib").join(TARGET).exists().then_some(compiler)
    }

    fn nightly() -> Option<Compiler> {
        let mut which = command("rustup");
        which.args(["which", "--toolchain", "nightly", "rustc"]).env("RUSTUP_AUTO_INSTALL", "0");
        let compiler = Compiler::at(Path::new(&which.read().ok()?), true)?;
        compiler.sysroot.join("lib/rustlib/src/rust/library").exists().then_some(compiler)
    }

    fn at(rustc: &Path, builds_core: bool) -> Option<Compiler> {
        let sysroot = command(rustc).args(["--print", "sysroot"]).read().ok()?.into();
        Some(Compiler { bin: rustc.parent()?.to_owned(), sysroot, builds_core })
    }

    fn objcopy(&self) -> Result<PathBuf> {
        if self.builds_core {
            // rustup's compiler comes with a copy of llvm-objcopy.
            let rustc = self.bin.join("rustc");
            let libdir = command(rustc).args(["--print", "target-libdir"]).read()?;
            return Ok(Path::new(&libdir).with_file_name("bin").join("rust-objcopy"));
        }
        setup::apt(&[&format!("llvm-{}", setup::LLVM)])?;
        Ok(format!("llvm-objcopy-{}", setup::LLVM).into())
    }
}
