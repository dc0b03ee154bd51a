//! The decision, in steps that the verifier checks one by one.
//!
//! The verifier follows every path. In one function it would check each rule once for every way
//! that a frame can be tagged, and give up. It checks a global function once, for any caller.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use baywall_common::decide::{Arrival, Decision};
use baywall_common::frame::{Frame, classify};
use baywall_common::{Nanos, Port};

use crate::maps::{Generation, Limits};
use crate::packet::Packet;

/// What the steps hand on.
struct Findings {
    frame: MaybeUninit<Frame>,
    decision: Decision,
    now: Nanos,
    generation: u32,
    port: Port,
}

/// [`Findings`], as a type that the kernel's BTF checks accept.
#[repr(C)]
struct Words([u64; size_of::<Findings>() / 8]);

#[inline(always)]
pub fn reach(
    context: &XdpContext,
    port: Port,
    generation: &Generation,
    now: Nanos,
) -> Option<Decision> {
    // Kernels before 6.4 refuse to hand a function stack that was never written.
    let mut words = Words([0; _]);
    let words = &raw mut words;
    // SAFETY: zero is valid in every field.
    let findings = unsafe { &mut *words.cast::<Findings>() };
    (findings.decision, findings.now) = (Decision::BLANK, now);
    (findings.generation, findings.port) = (generation.number, port);
    // SAFETY: each step that succeeds has written what the next one reads.
    unsafe {
        let is_done = baywall_classify(context.ctx, words) != 0
            && baywall_decide(context.ctx, words) != 0
            && baywall_limit(context.ctx, words) != 0;
        is_done.then_some((*words.cast::<Findings>()).decision)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baywall_classify(context: *mut xdp_md, words: *mut Words) -> u32 {
    step(context, words, |packet, findings| {
        findings.frame.write(classify(packet));
        Some(())
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baywall_decide(context: *mut xdp_md, words: *mut Words) -> u32 {
    step(context, words, |packet, findings| {
        // SAFETY: the frame has been classified.
        let frame = unsafe { findings.frame.assume_init_ref() };
        let generation = Generation::numbered(findings.generation)?;
        findings.decision.decide(packet, frame, Arrival::On(findings.port), &generation);
        Some(())
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn baywall_limit(context: *mut xdp_md, words: *mut Words) -> u32 {
    step(context, words, |packet, findings| {
        // SAFETY: the frame has been classified.
        let frame = unsafe { findings.frame.assume_init_ref() };
        let mut limits = Limits { generation: findings.generation, now: findings.now };
        findings.decision.limit(packet, frame, findings.port, &mut limits);
        Some(())
    })
}

#[inline(always)]
fn step(
    context: *mut xdp_md,
    words: *mut Words,
    work: impl FnOnce(&Packet, &mut Findings) -> Option<()>,
) -> u32 {
    // SAFETY: `reach` is the only caller. The verifier wants the check for null all the same.
    let findings = unsafe { words.cast::<Findings>().as_mut() };
    let context = XdpContext::new(context);
    findings.and_then(|findings| work(&Packet::new(&context), findings)).is_some().into()
}
