//! A TPACKET_V3 receive ring: frames with kernel timestamps, read without a system call.
//! See the kernel's Documentation/networking/packet_mmap.rst.

use std::io;
use std::mem::size_of;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, Ordering};

use baywall_common::{Nanos, SECOND};
use libc::SOL_PACKET;

use super::{PacketSocket, TAG_AT, TAG_LEN, tag};
use crate::io::sys;

const BLOCK_SIZE: usize = 64 << 10;
/// 32 MB hold a seventh of a second of small frames at a million a second.
const BLOCKS: usize = 512;
/// The kernel hands over a block that is not full after this long.
const RETIRE_MS: u32 = 8;

/// Receives every incoming frame of an interface, which is promiscuous while the ring lives.
pub struct Ring {
    socket: PacketSocket,
    memory: *mut u8,
    next_block: usize,
}

// SAFETY: the mapping belongs to the ring alone, and is tied to no thread.
unsafe impl Send for Ring {}

impl Ring {
    pub fn open(ifindex: u32) -> io::Result<Ring> {
        let socket = PacketSocket::unbound()?;
        let fd = socket.as_fd();
        let version = libc::tpacket_versions::TPACKET_V3 as libc::c_int;
        sys::set_option(fd, SOL_PACKET, libc::PACKET_VERSION, &version)?;
        // Room in front of each frame, to put its VLAN tag back in place.
        sys::set_option(fd, SOL_PACKET, libc::PACKET_RESERVE, &(TAG_LEN as u32))?;
        let request = libc::tpacket_req3 {
            tp_block_size: BLOCK_SIZE as u32,
            tp_block_nr: BLOCKS as u32,
            // Version 3 packs frames of any size, but these two must still add up.
            tp_frame_size: BLOCK_SIZE as u32,
            tp_frame_nr: BLOCKS as u32,
            tp_retire_blk_tov: RETIRE_MS,
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        sys::set_option(fd, SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let promiscuous = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        sys::set_option(fd, SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;
        socket.bind(ifindex, libc::ETH_P_ALL as u16)?;
        // SAFETY: the option is an integer.
        let error: libc::c_int = unsafe { sys::get_option(fd, libc::SOL_SOCKET, libc::SO_ERROR)? };
        if error == libc::ENETDOWN {
            return Err(io::Error::new(io::ErrorKind::NetworkDown, "the interface is down"));
        }

        let (size, access) = (BLOCKS * BLOCK_SIZE, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping, at an address of the kernel's choice, disturbs no other memory.
        let memory = unsafe {
            libc::mmap(std::ptr::null_mut(), size, access, libc::MAP_SHARED, fd.as_raw_fd(), 0)
        };
        sys::check("mmap", if memory == libc::MAP_FAILED { -1 } else { 0 })?;
        Ok(Ring { socket, memory: memory.cast(), next_block: 0 })
    }

    /// Calls `each` with every frame of the next block, as it was on the wire, and its time of
    /// arrival by `CLOCK_REALTIME`. Returns false if no block is ready.
    pub fn read_block(&mut self, mut each: impl FnMut(&[u8], Nanos)) -> bool {
        // SAFETY: `next_block` is below BLOCKS, so the block lies within the mapping.
        let block = unsafe { self.memory.add(self.next_block * BLOCK_SIZE) };
        // SAFETY: a block is page-aligned and starts with its descriptor.
        let header = unsafe { &raw mut (*block.cast::<libc::tpacket_block_desc>()).hdr.bh1 };
        // SAFETY: the status word is aligned, and we only ever reach it atomically.
        let status = unsafe { AtomicU32::from_ptr(&raw mut (*header).block_status) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        // SAFETY: the kernel leaves the block alone until we write its status.
        let (count, mut offset) = unsafe { ((*header).num_pkts, (*header).offset_to_first_pkt) };
        for _ in 0..count {
            // SAFETY: as above. The kernel's offset is within the block, past the descriptor.
            let record = unsafe {
                let offset = offset as usize;
                std::slice::from_raw_parts_mut(block.add(offset), BLOCK_SIZE - offset)
            };
            offset += read_record(record, &mut each);
        }
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next_block = (self.next_block + 1) % BLOCKS;
        true
    }

    /// How many frames found the ring full since the last call.
    pub fn take_drops(&self) -> io::Result<u64> {
        // SAFETY: the statistics are plain integers.
        let statistics: libc::tpacket_stats_v3 =
            unsafe { sys::get_option(self.socket.as_fd(), SOL_PACKET, libc::PACKET_STATISTICS)? };
        Ok(statistics.tp_drops.into())
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `open`, and no borrow of it outlives `read_block`.
        unsafe { libc::munmap(self.memory.cast(), BLOCKS * BLOCK_SIZE) };
    }
}

/// Passes on the frame at the start of `record`, and returns the distance to the next record.
fn read_record(record: &mut [u8], each: &mut impl FnMut(&[u8], Nanos)) -> u32 {
    let header = record[..size_of::<libc::tpacket3_hdr>()].as_ptr();
    // SAFETY: the slice is as long as the header, which is plain integers.
    let header = unsafe { header.cast::<libc::tpacket3_hdr>().read_unaligned() };
    let mut start = usize::from(header.tp_mac);
    let end = start + header.tp_snaplen as usize;
    let vlan = header.hv1;
    if let Some(tag) = tag(header.tp_status, vlan.tp_vlan_tpid, vlan.tp_vlan_tci as u16) {
        record.copy_within(start..start + TAG_AT, start - TAG_LEN);
        start -= TAG_LEN;
        record[start + TAG_AT..][..TAG_LEN].copy_from_slice(&tag);
    }
    each(&record[start..end], Nanos::from(header.tp_sec) * SECOND + Nanos::from(header.tp_nsec));
    header.tp_next_offset
}
