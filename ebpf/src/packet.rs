//! Reading a frame in the ways that the verifier can follow.

use core::arch::asm;

use aya_ebpf::helpers::bpf_xdp_load_bytes;
use aya_ebpf::programs::XdpContext;
use baywall_common::MAX_NAME;
use baywall_common::decide::shortcut::Head;
use baywall_common::frame::{Bytes, mix};

/// Longer than any frame that XDP hands over in one piece, and short enough for the verifier.
const MAX_OFFSET: usize = 0x3fff;

pub struct Packet<'a> {
    context: &'a XdpContext,
    start: usize,
    end: usize,
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn new(context: &'a XdpContext) -> Packet<'a> {
        Packet { context, start: context.data(), end: context.data_end() }
    }

    #[inline(always)]
    pub fn head(&self) -> Option<Head> {
        if opaque(self.start + size_of::<Head>()) > self.end {
            return None;
        }
        // SAFETY: the four words lie within the frame.
        Some(unsafe { [self.word::<0>(), self.word::<8>(), self.word::<16>(), self.word::<24>()] })
    }

    /// The compiler would read a word that may be unaligned byte by byte.
    ///
    /// # Safety
    /// It must lie within the frame.
    #[inline(always)]
    unsafe fn word<const AT: usize>(&self) -> u64 {
        let word: u64;
        // SAFETY: the caller vouches for the bounds, and the verifier for the alignment.
        unsafe {
            asm!(
                "{word} = *(u64 *)({start} + {at})",
                word = lateout(reg) word,
                start = in(reg) self.start,
                at = const AT,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        word
    }

    /// Copies `length` bytes, 1 to `ROOM`, from `offset`.
    ///
    /// # Safety
    /// `to` must have room for `ROOM` bytes.
    #[inline(always)]
    pub unsafe fn copy<const ROOM: usize>(
        &self,
        offset: usize,
        length: usize,
        to: *mut u8,
    ) -> Option<()> {
        // The verifier wants to see both bounds on the very register that is passed.
        let last = opaque(length.wrapping_sub(1));
        if last >= ROOM {
            return None;
        }
        let length = opaque(last) as u32 + 1;
        // SAFETY: the helper checks the frame's bounds, and `length` is at most `ROOM`.
        let result =
            unsafe { bpf_xdp_load_bytes(self.context.ctx, offset as u32, to.cast(), length) };
        (result == 0).then_some(())
    }
}

impl Bytes for Packet<'_> {
    #[inline(always)]
    fn size(&self) -> usize {
        self.end - self.start
    }

    #[inline(always)]
    fn get<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        if offset > MAX_OFFSET {
            return None;
        }
        let first = opaque(self.start + (opaque(offset) & MAX_OFFSET));
        if opaque(first + N) > self.end {
            return None;
        }
        // SAFETY: the N bytes from `first` lie within the frame.
        Some(unsafe { (first as *const [u8; N]).read() })
    }

    #[inline(always)]
    fn fold_name(&self, offset: usize, length: usize) -> Option<u64> {
        let mut name = [0; MAX_NAME.div_ceil(8)];
        // SAFETY: `name` has room for `MAX_NAME` bytes.
        unsafe { self.copy::<MAX_NAME>(offset, length, name.as_mut_ptr().cast())? };
        Some(name.iter().rfold(0, |sum, &word| mix(sum, word)))
    }
}

/// Hides a value from the optimiser, which would otherwise rewrite a bounds check into a form that
/// the verifier does not recognise.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the move changes nothing. With no instruction the kernel refuses the line table.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(pure, nomem, nostack, preserves_flags)) };
    value
}
