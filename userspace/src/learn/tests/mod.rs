//! Every policy learned here is also read back as `check` would read it.

mod files;
mod hosts;
mod streams;

use super::testing::{Lesson, learn};
use crate::scl::Document;

fn from_frames(frames: &[Vec<u8>]) -> Lesson {
    learn(Vec::new(), frames, &[]).unwrap()
}

/// Learns from frames, and demands that the policy then denies none of them.
#[track_caller]
fn covering(frames: &[Vec<u8>]) -> Lesson {
    let lesson = from_frames(frames);
    let denied = lesson.denies(frames);
    assert!(denied.is_empty(), "{denied:?} under\n{:.3000}", lesson.text);
    lesson
}

fn from_files(files: &[&str], frames: &[Vec<u8>], inside: &[&str]) -> anyhow::Result<Lesson> {
    let documents = files.iter().map(|text| Document::parse(text.as_bytes()).unwrap());
    learn(documents.collect(), frames, inside)
}

/// There is one warning for each of these, in order, and it holds those words.
#[track_caller]
fn assert_warns(lesson: &Lesson, words: &[&str]) {
    let Lesson { warnings, .. } = lesson;
    let each = warnings.iter().zip(words).all(|(warning, words)| warning.contains(words));
    assert!(each && warnings.len() == words.len(), "{warnings:#?}");
}
