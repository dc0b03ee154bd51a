//! The text file beside the object that records what it was built from, and with what.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::shell::{self, Result};

const FORMAT: &str = "1";
const SOURCE_FOLDERS: [&str; 2] = ["common", "ebpf"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp {
    versions: Versions,
    sources: String,
    object: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versions {
    pub compiler: String,
    pub linker: String,
    pub objcopy: String,
}

impl Stamp {
    pub fn new(versions: Versions, root: &Path, object: &[u8]) -> Result<Stamp> {
        Ok(Stamp { versions, sources: hash_sources(root)?, object: sha256(object) })
    }

    pub fn parse(text: &str) -> Result<Stamp> {
        let field = |key: &str| {
            let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(": "));
            value.map(str::to_owned).ok_or(format!("its stamp has no `{key}`"))
        };
        if field("format")? != FORMAT {
            return Err(format!("its stamp is not of format {FORMAT}").into());
        }
        let versions = Versions {
            compiler: field("compiler")?,
            linker: field("linker")?,
            objcopy: field("objcopy")?,
        };
        Ok(Stamp { versions, sources: field("sources")?, object: field("object")? })
    }

    /// Holds the committed stamp and `object` against a fresh build, and says how far they agree.
    pub fn compare(&self, object: &[u8], fresh: &Stamp) -> Result<&'static str> {
        if self.object != sha256(object) {
            Err("it is not the object that its stamp describes".into())
        } else if self.sources != fresh.sources {
            // Even if the bytes are the same: a machine with other tools has only this to go by.
            Err("ebpf/ or common/ has changed since it was built".into())
        } else if self.versions != fresh.versions {
            Ok("the sources match (other tools built it, so the bytes are not compared)")
        } else if self.object != fresh.object {
            Err("the same sources and tools give other bytes".into())
        } else {
            Ok("a fresh build gives the same bytes")
        }
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "# Written by `cargo xtask build-ebpf`. The hashes are SHA-256.")?;
        writeln!(out, "format: {FORMAT}")?;
        writeln!(out, "compiler: {}", self.versions.compiler)?;
        writeln!(out, "linker: {}", self.versions.linker)?;
        writeln!(out, "objcopy: {}", self.versions.objcopy)?;
        writeln!(out, "sources: {}", self.sources)?;
        writeln!(out, "object: {}", self.object)
    }
}

fn hash_sources(root: &Path) -> Result<String> {
    let mut files = Vec::new();
    for folder in SOURCE_FOLDERS {
        find_sources(&root.join(folder), &mut files)?;
    }
    files.sort();
    let mut listing = String::new();
    for file in files {
        let hash = sha256(&shell::read_file(&file)?);
        listing += &format!("{hash}  {}\n", file.strip_prefix(root)?.display());
    }
    Ok(sha256(listing.as_bytes()))
}

/// Goes by extension, so that an editor's backup or a stray build does not count.
fn find_sources(folder: &Path, files: &mut Vec<PathBuf>) -> Result {
    for entry in fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))? {
        let path = entry?.path();
        if path.is_dir() && !path.ends_with("target") {
            find_sources(&path, files)?;
        } else if path.extension().is_some_and(|it| it == "rs" || it == "toml" || it == "lock") {
            files.push(path);
        }
    }
    Ok(())
}

fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(compiler: &str, sources: &str, object: &[u8]) -> Stamp {
        let versions =
            Versions { compiler: compiler.into(), linker: "l 1".into(), objcopy: "o 1".into() };
        Stamp { versions, sources: sources.into(), object: sha256(object) }
    }

    #[test]
    fn a_stamp_reads_back_unless_its_format_is_unknown() {
        let written = stamp("rustc 1.96.0 (2026-05-25)", "a", b"object");
        assert_eq!(Stamp::parse(&written.to_string()).unwrap(), written);
        assert!(Stamp::parse(&written.to_string().replace("format: 1", "format: 2")).is_err());
        assert!(Stamp::parse("format: 1\n").is_err());
    }

    #[test]
    fn bytes_decide_with_the_same_tools_and_sources_with_others() {
        let recorded = stamp("old", "a", b"x");
        let current = |object: &[u8], fresh| recorded.compare(object, &fresh).is_ok();
        assert!(current(b"x", stamp("old", "a", b"x")));
        assert!(current(b"x", stamp("new", "a", b"y")));
        assert!(!current(b"x", stamp("old", "a", b"y")), "same tools, other bytes");
        assert!(!current(b"x", stamp("new", "b", b"y")), "other sources");
        assert!(!current(b"z", stamp("new", "a", b"y")), "an object that was swapped");
    }
}
