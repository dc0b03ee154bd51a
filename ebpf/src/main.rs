//! baywall's kernel programs: thin shells around the decision in `baywall_common`.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod clock;
mod losses;
mod maps;
mod packet;
mod path;
mod verdict;
mod word;

use aya_ebpf::bindings::TC_ACT_SHOT;
use aya_ebpf::bindings::xdp_action::XDP_ABORTED;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

/// One program serves both ports, so that the kernel verifies it once.
#[xdp]
pub fn baywall_filter(context: XdpContext) -> u32 {
    path::run(&context).unwrap_or(XDP_ABORTED)
}

/// Keeps the host's own stack silent. Redirects, AF_XDP and the key agreement's packet socket all
/// go to the driver directly, so whatever reaches TC egress is the host's.
#[classifier]
pub fn baywall_silence(_: TcContext) -> i32 {
    if let Some(counters) = maps::counters() {
        counters.silenced += 1;
    }
    TC_ACT_SHOT
}

/// Nothing here can panic; the verifier would refuse this loop if anything could.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

/// The kernel offers some helpers only under a GPL-compatible licence.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
