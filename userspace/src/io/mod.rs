//! The kernel's interfaces. All of userspace's `unsafe` is here.

pub mod netns;
pub mod packet;
pub mod secrets;
pub mod signals;
pub mod sys;
pub mod tty;
