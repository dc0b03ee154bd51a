//! What is wrong with a policy file, where, and how to put it right.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use super::{MAX_FILE_BYTES, text};

/// Why a policy was refused. It prints as `file:line: problem`, the lines at fault, and the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    problem: String,
    /// Numbered lines of the file, safe to print.
    excerpt: Vec<(usize, String)>,
    fix: String,
}

impl Error {
    pub(super) fn unreadable(path: &Path, error: &io::Error) -> Error {
        let problem = format!("cannot read the policy: {error}");
        Error::new(path, None, problem, "give the path of a policy file that this user may read")
    }

    pub(super) fn too_large(path: &Path) -> Error {
        let problem = format!("larger than {} MiB, the limit for a policy", MAX_FILE_BYTES >> 20);
        Error::new(path, None, problem, "check that this is the policy, and not a capture")
    }

    pub(super) fn undecodable(path: &Path, error: &text::Error) -> Error {
        Error::new(path, Some(error.line), error.problem(), error.fix())
    }

    fn new(path: &Path, line: Option<usize>, problem: String, fix: &str) -> Error {
        Error { path: path.into(), line, problem, excerpt: Vec::new(), fix: fix.into() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(out, ":{line}")?;
        }
        writeln!(out, ": {}", self.problem)?;
        for (number, line) in &self.excerpt {
            writeln!(out, "{number:>5} | {line}")?;
        }
        write!(out, "  fix: {}", self.fix)
    }
}

impl std::error::Error for Error {}

pub(super) type Parsed<T> = Result<T, Fault>;

/// An [`Error`] that knows only byte offsets, so that lines are counted once, and only on failure.
#[derive(Debug)]
pub(super) struct Fault {
    at: usize,
    earlier: Option<usize>,
    problem: String,
    fix: String,
}

impl Fault {
    pub fn new(at: usize, problem: impl Into<String>, fix: impl Into<String>) -> Fault {
        Fault { at, earlier: None, problem: problem.into(), fix: fix.into() }
    }

    /// Also shows the line that this one clashes with.
    pub fn against(self, earlier: usize) -> Fault {
        Fault { earlier: Some(earlier), ..self }
    }

    pub fn locate(self, path: &Path, text: &str) -> Error {
        let offsets = self.earlier.into_iter().chain([self.at]);
        let mut excerpt: Vec<_> = offsets
            .map(|at| line_at(text, at))
            .filter(|(_, line)| !line.trim().is_empty())
            .map(|(number, line)| (number, redacted(line.trim(), 160)))
            .collect();
        excerpt.sort();
        excerpt.dedup();
        let line = Some(line_at(text, self.at).0);
        Error { path: path.into(), line, problem: self.problem, excerpt, fix: self.fix }
    }
}

/// The number and text of the line that holds a byte offset.
pub(super) fn line_at(text: &str, at: usize) -> (usize, &str) {
    let before = &text.as_bytes()[..at.min(text.len())];
    let index = before.iter().filter(|&&byte| byte == b'\n').count();
    (index + 1, text.lines().nth(index).unwrap_or_default())
}

/// Text from the file, in quotes, for a message.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", redacted(text, 64))
}

/// Cuts text short, and escapes all that a reader could mistake, even a non-breaking space. A long
/// run of hex digits is withheld: it is a key if somebody pasted one, or gave a key file in place
/// of the policy.
fn redacted(text: &str, most: usize) -> String {
    const KEY_DIGITS: usize = 32;
    let mut safe = String::new();
    for run in text.split_inclusive(|c: char| !c.is_ascii_hexdigit()).take(most + 1) {
        let tail = run.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        let digits = &run[..run.len() - tail.len()];
        safe.push_str(if digits.len() >= KEY_DIGITS { "(withheld)" } else { digits });
        match tail {
            "\"" | "'" | "\\" | "\t" => safe.push_str(tail),
            _ => safe.extend(tail.escape_debug()),
        }
    }
    match safe.char_indices().nth(most) {
        Some((cut, _)) => format!("{}...", &safe[..cut]),
        None => safe,
    }
}
