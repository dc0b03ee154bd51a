//! How alerts are worded, and how often.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use baywall_common::{Cause, MAX_NAME, MILLISECOND, Nanos, Reasons, SECOND};

use super::{Alert, Watch};
use crate::policy::StreamKind;
use crate::record::{Detail, Record};
use crate::wire::mac::Mac;

/// A rule's alerts of one name give their figures this often. Those between read alike, so the log
/// merges them into one line with a count.
const DETAIL_EVERY: Nanos = 10 * SECOND;
/// A condition that lasts is raised this often, not for each frame.
const REMIND_EVERY: Nanos = 60 * SECOND;

/// For each alert, when it may next be given in full.
#[derive(Default)]
pub(super) struct Pace([AtomicU64; Alert::ALL.len()]);

/// Raises the alerts of one frame.
pub(super) struct Voice<'a> {
    watch: &'a Watch,
    source: u64,
    /// Its gocbRef or svID, or nothing.
    pub reference: &'a [u8],
    pub now: Nanos,
    record: &'a mut Record,
}

impl<'a> Voice<'a> {
    pub fn new(
        watch: &'a Watch,
        source: u64,
        reference: &'a [u8],
        now: Nanos,
        record: &'a mut Record,
    ) -> Voice<'a> {
        Voice { watch, source, reference, now, record }
    }

    /// Something that happened once.
    #[cold]
    pub fn event(&mut self, alert: Alert, figures: impl FnOnce() -> String) {
        let is_due = self.is_due(alert, DETAIL_EVERY);
        self.raise(alert, is_due.then(figures));
    }

    /// Something that stays true from frame to frame.
    #[cold]
    pub fn condition(&mut self, alert: Alert, figures: impl FnOnce() -> String) {
        if self.is_due(alert, REMIND_EVERY) {
            self.raise(alert, Some(figures()));
        }
    }

    pub fn timeout(&mut self, allowed: Nanos) {
        let alert = self.pick(Alert::GooseTimeout, Alert::SvTimeout);
        self.event(alert, || format!("{} ms", allowed / MILLISECOND));
    }

    pub fn rival(&mut self, other: u64) {
        let alert = self.pick(Alert::GoosePublishers, Alert::SvPublishers);
        self.condition(alert, || format!("the other is {}", Mac::from_word(other)));
    }

    fn pick(&self, goose: Alert, sv: Alert) -> Alert {
        if self.watch.rule.kind == StreamKind::Goose { goose } else { sv }
    }

    fn is_due(&self, alert: Alert, interval: Nanos) -> bool {
        let later = |next| (next <= self.now).then(|| self.now.saturating_add(interval));
        self.watch.pace.0[alert as usize].fetch_update(Relaxed, Relaxed, later).is_ok()
    }

    fn raise(&mut self, alert: Alert, figures: Option<String>) {
        let Voice { watch, source, reference, now, .. } = *self;
        self.record.alert(alert, now, || {
            let meaning = Cause::from(alert).meaning;
            let Some(figures) = figures else { return Detail::new(meaning).rule(&watch.rule.name) };
            let reference = reference[..reference.len().min(MAX_NAME)].escape_ascii().to_string();
            let subject = if reference.is_empty() { reference } else { reference + ": " };
            let detail = Detail::new(format!("{subject}{meaning} ({figures})"));
            detail.rule(&watch.rule.name).source(Mac::from_word(source))
        });
    }
}
