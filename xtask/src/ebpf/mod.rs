//! The committed eBPF object: building it, and telling when it is stale.

mod stamp;
mod toolchain;
pub mod wrapper;

use crate::shell::{self, Result, Run, say};
use stamp::Stamp;
use toolchain::{TARGET, Toolchain};

const OBJECT: &str = "userspace/bpf/baywall.o";
const STAMP: &str = "userspace/bpf/baywall.stamp";

/// Rebuilds the object and its stamp.
pub fn update() -> Result {
    let (object, stamp) = build()?;
    for (name, bytes) in [(OBJECT, object), (STAMP, stamp.to_string().into_bytes())] {
        let path = shell::root().join(name);
        // Rewriting the same bytes would make cargo rebuild the binary that embeds them.
        if shell::read_file(&path).is_ok_and(|old| old == bytes) {
            say(&format!("{name} is up to date"));
        } else {
            shell::write_file(&path, &bytes)?;
            say(&format!("wrote {name} ({} bytes)", bytes.len()));
        }
    }
    Ok(())
}

/// Builds from source, and fails if the committed object is not what the sources give.
pub fn check() -> Result {
    let object = shell::read_file(&shell::root().join(OBJECT))?;
    let recorded = String::from_utf8(shell::read_file(&shell::root().join(STAMP))?)?;
    let (_, fresh) = build()?;
    match Stamp::parse(&recorded).and_then(|recorded| recorded.compare(&object, &fresh)) {
        Ok(evidence) => {
            say(&format!("{OBJECT} is current: {evidence}"));
            Ok(())
        }
        Err(fault) => {
            Err(format!("{OBJECT} is stale: {fault}. Run `cargo xtask build-ebpf`").into())
        }
    }
}

pub fn clippy() -> Result {
    Toolchain::find()?.cargo("clippy").args(["--", "-D", "warnings"]).run()
}

fn build() -> Result<(Vec<u8>, Stamp)> {
    let toolchain = Toolchain::find()?;
    let mut cargo = toolchain.cargo("build");
    wrapper::install(&mut cargo)?;
    cargo.run()?;

    let linked = toolchain::build_dir().join(TARGET).join("release/baywall-ebpf");
    let stripped = linked.with_extension("o");
    // DWARF goes; BTF, which the kernel reads, is not among the debug sections.
    shell::command(&toolchain.objcopy).arg("--strip-debug").arg(linked).arg(&stripped).read()?;
    let object = shell::read_file(&stripped)?;
    let stamp = Stamp::new(toolchain.versions()?, &shell::root(), &object)?;
    Ok((object, stamp))
}
