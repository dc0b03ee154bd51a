//! The harness for black-box tests of the `baywall` binary. Each box is a network namespace and
//! each line a veth pair. Nothing is linked to the machine's own network.
//!
//! One appliance, from [`Lab::bay`]:
//!
//! ```text
//! ┌────────────┐   ┌──────────────┐   ┌─────────────┐
//! │ bay.inside ├───┤in0  "a"  out0├───┤ bay.outside │
//! └────────────┘   └──────────────┘   └─────────────┘
//! ```
//!
//! Two that are each other's peer, from [`Lab::pair`]; [`Lab::group`] puts more on the switch:
//!
//! ```text
//! ┌──────────┐  ┌────────────┐  ┌─────────────────────┐  ┌────────────┐  ┌──────────┐
//! │ a.inside ├──┤in0 "a" out0├──┤a.outside   b.outside├──┤out0 "b" in0├──┤ b.inside │
//! └──────────┘  └────────────┘  └─────── switch ──────┘  └────────────┘  └──────────┘
//! ```
//!
//! A [`Tap`] on any of those four ends hears what the appliance sends there, and sends to that
//! appliance alone.
//!
//! The harness shares no code with the product, so that one mistake cannot hide itself. It reports
//! every fault by panicking.

pub mod capture;
pub mod frames;

mod appliance;
pub mod dnp3;
mod environment;
mod folder;
mod lab;
mod net;
mod process;
mod sys;
mod tap;
mod terminal;
mod wait;

pub use appliance::{Appliance, Bay, Pair};
pub use environment::{baywall, binary, cpus_for_two_queues, python, shared_captures};
pub use folder::Folder;
pub use lab::Lab;
pub use net::{Interface, Namespace, Switch};
pub use process::{Finished, Process, Run};
pub use sys::{hold_thread, pin_to_cpu};
pub use tap::Tap;
pub use terminal::Terminal;
pub use wait::{PATIENCE, eventually, eventually_eq, uninterrupted};

/// A new [`Lab`]. Without root the test skips, except in CI, where it fails.
#[macro_export]
macro_rules! lab {
    () => {
        match $crate::Lab::new() {
            Some(lab) => lab,
            None => return,
        }
    };
}

/// The folder of public captures. Without it the test skips.
#[macro_export]
macro_rules! captures {
    () => {
        match $crate::shared_captures() {
            Some(folder) => folder,
            None => return,
        }
    };
}

/// Asserts that a text holds each of some words, and shows the text if not.
#[macro_export]
macro_rules! assert_mentions {
    ($text:expr, $($word:expr),+ $(,)?) => {{
        let text = &$text;
        $(assert!(text.contains($word), "{:?} is missing from:\n{text}", $word);)+
    }};
}
