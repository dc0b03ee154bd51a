//! XDP programs of a few instructions, for benchmarks. They are not in the product.
//! See linux/bpf.h, and the kernel's Documentation/bpf/standardization/instruction-set.rst.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::sys;

const MAP_CREATE: u32 = 0;
const MAP_UPDATE_ELEM: u32 = 2;
const PROG_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;

const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

const REDIRECT_MAP: i32 = 51;
const XDP_DROP: i32 = 1;

/// What a frame can be redirected to. The discriminant is the type of map that holds it.
#[derive(Clone, Copy)]
pub enum Target {
    /// By its index.
    Interface = 14,
    /// An AF_XDP socket, by its descriptor.
    Socket = 17,
}

pub struct Program(OwnedFd);

/// A program on an interface. Dropping this takes it off.
pub struct Attached {
    _link: OwnedFd,
}

/// A map of one entry. A device map is emptied when its descriptor closes, so this must be kept.
pub struct Destination(OwnedFd);

impl Destination {
    pub fn new(target: Target, value: u32) -> io::Result<Destination> {
        let key = 0u32;
        // SAFETY: the attributes hold no pointer, and the command returns a descriptor.
        let map = unsafe { create(MAP_CREATE, &mut [pair(target as u32, 4), pair(4, 1)])? };
        let mut attributes = [pair(map.as_raw_fd() as u32, 0), address(&key), address(&value)];
        // SAFETY: the kernel reads four bytes at each pointer, as the map was told above.
        unsafe { bpf(MAP_UPDATE_ELEM, &mut attributes)? };
        Ok(Destination(map))
    }
}

impl Program {
    pub fn dropping() -> io::Result<Program> {
        Program::load(&[set(0, XDP_DROP), EXIT])
    }

    pub fn redirecting(to: &Destination) -> io::Result<Program> {
        let map = Instruction::new(0x18, 1, 1, 0, to.0.as_raw_fd());
        let upper_half = Instruction::new(0, 0, 0, 0, 0);
        Program::load(&[map, upper_half, set(2, 0), set(3, XDP_DROP), call(REDIRECT_MAP), EXIT])
    }

    /// In native mode.
    pub fn attach(&self, ifindex: u32) -> io::Result<Attached> {
        let mut attributes = [pair(self.fd(), ifindex), pair(ATTACH_XDP, XDP_FLAGS_DRV_MODE)];
        // SAFETY: the attributes hold no pointer, and the command returns a descriptor.
        Ok(Attached { _link: unsafe { create(LINK_CREATE, &mut attributes)? } })
    }

    fn load(code: &[Instruction]) -> io::Result<Program> {
        let (count, licence) = (code.len() as u32, c"Dual MIT/GPL");
        let mut attributes =
            [pair(PROG_TYPE_XDP, count), code.as_ptr() as u64, licence.as_ptr() as u64];
        // SAFETY: the kernel reads `count` instructions and a C string, and returns a descriptor.
        unsafe { create(PROG_LOAD, &mut attributes) }.map(Program)
    }

    fn fd(&self) -> u32 {
        self.0.as_raw_fd() as u32
    }
}

/// `struct bpf_insn`, on a little-endian machine.
#[repr(C)]
struct Instruction(u8, u8, i16, i32);

const EXIT: Instruction = Instruction::new(0x95, 0, 0, 0, 0);

impl Instruction {
    const fn new(code: u8, to: u8, from: u8, offset: i16, value: i32) -> Instruction {
        Instruction(code, from << 4 | to, offset, value)
    }
}

fn set(register: u8, value: i32) -> Instruction {
    Instruction::new(0xb7, register, 0, 0, value)
}

fn call(helper: i32) -> Instruction {
    Instruction::new(0x85, 0, 0, 0, helper)
}

/// Two neighbouring 32-bit fields of `union bpf_attr`.
fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) | u64::from(second) << 32
}

fn address(value: &u32) -> u64 {
    std::ptr::from_ref(value) as u64
}

/// # Safety
/// Every pointer among the attributes must be valid for what `command` does with it.
unsafe fn bpf(command: u32, attributes: &mut [u64]) -> io::Result<i32> {
    let (pointer, size) = (attributes.as_mut_ptr(), size_of_val(attributes));
    // SAFETY: `pointer` and `size` describe the attributes; the caller vouches for their contents.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, pointer, size) };
    sys::check(&format!("bpf({command})"), result as i32)
}

/// # Safety
/// As for [`bpf`], and the command must return a new descriptor.
unsafe fn create(command: u32, attributes: &mut [u64]) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for both.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)?)) }
}
