//! baywall's kernel programs: thin shells around the decision in `baywall_common`.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod losses;
mod maps;
mod packet;
mod path;
mod verdict;
mod word;

use aya_ebpf::bindings::TC_ACT_SHOT;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use baywall_common::Port;

/// One program serves both ports, so that the kernel verifies it once.
#[xdp]
pub fn baywall_filter(context: XdpContext) -> u32 {
    let is_outside =
        maps::OUTSIDE.get(0).is_some_and(|&index| index as usize == context.ingress_ifindex());
    path::run(&context, if is_outside { Port::Outside } else { Port::Inside })
}

/// Keeps the host's own stack silent. Redirects, AF_XDP and the key agreement's packet socket all
/// go to the driver directly, so whatever reaches TC egress is the host's.
#[classifier]
pub fn baywall_silence(_: TcContext) -> i32 {
    if let Some(count) = maps::SILENCED.get_ptr_mut(0) {
        // SAFETY: the value is this CPU's own, and the program is not preempted by itself.
        unsafe { *count += 1 };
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
