//! `cargo xtask deb`: a Debian package, and `check-install`, which tries both ways of installing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::setup;
use crate::shell::{self, Result, Run, cargo, command, say};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Files of the checkout, and where they go.
const FILES: &[(&str, &str)] = &[
    ("packaging/baywall@.service", "lib/systemd/system/baywall@.service"),
    ("LICENSE", "usr/share/doc/baywall/copyright"),
    ("README.md", "usr/share/doc/baywall/README.md"),
];
const FOLDERS: &[&str] = &["docs", "examples"];
const COMPLETIONS: &[(&str, &str)] = &[
    ("bash", "usr/share/bash-completion/completions/baywall"),
    ("zsh", "usr/share/zsh/vendor-completions/_baywall"),
    ("fish", "usr/share/fish/vendor_completions.d/baywall.fish"),
];

pub fn deb() -> Result<PathBuf> {
    setup::apt(&[setup::DEMO_PACKAGES, &["dpkg-dev"]].concat())?;
    cargo().args(["build", "--release", "--locked", "--package", "baywall"]).run()?;
    let (target, root) = (shell::target_dir(), shell::root());
    let tree = fresh(target.join("deb"))?;
    let binary = tree.join("usr/bin/baywall");
    shell::write_file(&binary, &shell::read_file(&target.join("release/baywall"))?)?;
    fs::set_permissions(&binary, fs::Permissions::from_mode(0o755))?;
    command("strip").arg(&binary).run()?;

    for (from, to) in FILES {
        shell::write_file(&tree.join(to), &shell::read_file(&root.join(from))?)?;
    }
    command("cp").arg("--recursive").args(FOLDERS).arg(tree.join("usr/share/doc/baywall")).run()?;
    for (name, to) in COMPLETIONS {
        let script = command(&binary).args(["completions", name]).read()? + "\n";
        shell::write_file(&tree.join(to), script.as_bytes())?;
    }
    let pages = fresh(tree.join("usr/share/man/man1"))?;
    command(&binary).arg("manual").arg(&pages).run()?;
    command("gzip").args(["--best", "--no-name", "--recursive"]).arg(&pages).run()?;
    fresh(tree.join("etc/baywall"))?;

    let architecture = command("dpkg").arg("--print-architecture").read()?;
    let control = format!(
        "Package: baywall\nVersion: {VERSION}\nArchitecture: {architecture}\n\
         Maintainer: The baywall project\nSection: net\nPriority: optional\n\
         Depends: {}, iproute2\nRecommends: ethtool\n\
         Description: inline appliance that filters, seals and times substation traffic\n",
        libraries(&binary, &target)?
    );
    shell::write_file(&tree.join("DEBIAN/control"), control.as_bytes())?;
    command("chmod").args(["--recursive", "u+rwX,go=rX"]).arg(&tree).run()?;
    let package = target.join(format!("baywall_{VERSION}_{architecture}.deb"));
    command("dpkg-deb").args(["--root-owner-group", "--build"]).arg(&tree).arg(&package).run()?;
    Ok(package)
}

/// Installs the last commit with cargo, and unpacks the package, in a temporary folder. Each must
/// run `demo` and `replay` there.
pub fn check_install() -> Result {
    let package = deb()?;
    let folder =
        fresh(std::env::temp_dir().join(format!("baywall-install-{}", std::process::id())))?;
    let outcome = try_both(&package, &folder);
    fs::remove_dir_all(&folder)?;
    outcome
}

fn try_both(package: &Path, folder: &Path) -> Result {
    command("dpkg-deb").arg("--extract").arg(package).arg(folder).run()?;
    let url = format!("file://{}", shell::root().display());
    let mut install = cargo();
    install.args(["install", "--locked", "--git", &url, "baywall", "--root"]).arg(folder);
    install
        .arg("--target-dir")
        .arg(shell::target_dir().join("install"))
        .current_dir(folder)
        .run()?;

    // A pcap file with one ARP frame.
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1, 0, 0, 60, 60].map(u32::to_le_bytes);
    shell::write_file(
        &folder.join("arp.pcap"),
        &[header.as_flattened(), &[0xff; 12], &[8, 6], &[0; 46]].concat(),
    )?;
    for binary in ["usr/bin/baywall", "bin/baywall"].map(|path| folder.join(path)) {
        let report =
            command(&binary).args(["replay", "arp.pcap", "--json"]).current_dir(folder).read()?;
        if serde_json::from_str::<serde_json::Value>(&report)?["classes"]["arp"]["frames"] != 1 {
            return Err(format!("{} misread the capture:\n{report}", binary.display()).into());
        }
        shell::as_root(&binary)?.arg("demo").current_dir(folder).run()?;
    }
    say("both installations work");
    Ok(())
}

/// The packages of the libraries that the binary is linked with.
fn libraries(binary: &Path, target: &Path) -> Result<String> {
    // dpkg-shlibdeps runs only in a source package.
    let source = fresh(target.join("deb-source"))?;
    shell::write_file(&source.join("debian/control"), b"Source: baywall\n")?;
    let line = command("dpkg-shlibdeps").arg("-O").arg(binary).current_dir(source).read()?;
    Ok(line.trim_start_matches("shlibs:Depends=").to_owned())
}

fn fresh(folder: PathBuf) -> Result<PathBuf> {
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir_all(&folder)?;
    Ok(folder)
}
