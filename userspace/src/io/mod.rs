//! The kernel's interfaces. All of userspace's `unsafe` is here.

#[cfg(test)]
pub mod allocations;
#[cfg(any(test, feature = "internals"))]
pub mod bare;
pub mod ethtool;
pub mod kernel;
pub mod netlink;
pub mod netns;
pub mod packet;
pub mod privileges;
pub mod secrets;
pub mod signals;
pub mod sys;
pub mod thread;
pub mod tty;
pub mod xsk;
