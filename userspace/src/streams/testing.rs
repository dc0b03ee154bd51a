//! Frames for tests, benchmarks and fuzz targets.

use baywall_common::frame::ethertype;

use crate::wire::{goose, sv};

/// Rules for the frames below, to which keys may be added.
pub const GOOSE_RULE: &str = "[[goose]]\ndestination = '01:0c:cd:01:00:01'\nappid = 1\n";
pub const SV_RULE: &str = "[[sv]]\ndestination = '01:0c:cd:04:00:01'\nappid = 0x4000\n";
pub const REFERENCE: &str = "F1PROT/LLN0$GO$Trip";
pub const SV_ID: &str = "F1MU0101";

pub fn trip(st_num: u32, sq_num: u32) -> goose::Pdu<'static> {
    goose::Pdu {
        header: goose::Header::new(1),
        gocb_ref: REFERENCE.as_bytes(),
        time_allowed_to_live: 2000,
        dat_set: b"F1PROT/LLN0$Trips",
        go_id: Some(b"trip"),
        st_num,
        sq_num,
        conf_rev: 1,
        entries: 1,
        all_data: &[0x83, 1, 0],
        ..goose::Pdu::default()
    }
}

pub fn sample(smp_cnt: u16) -> sv::Asdu<'static> {
    let sv_id = SV_ID.as_bytes();
    sv::Asdu { sv_id, smp_cnt, conf_rev: 1, smp_synch: 2, data: &[7; 64], ..sv::Asdu::default() }
}

pub fn goose_frame(pdu: &goose::Pdu<'_>) -> Vec<u8> {
    let mut frame = header(0x01, ethertype::GOOSE);
    pdu.write(&mut frame);
    frame
}

pub fn sv_frame(samples: &[sv::Asdu<'_>]) -> Vec<u8> {
    let mut frame = header(0x04, ethertype::SV);
    sv::write(sv::Header::new(0x4000), samples, &mut frame);
    frame
}

fn header(group: u8, ethertype: u16) -> Vec<u8> {
    [&[0x01, 0x0c, 0xcd, group, 0, 1, 2, 0, 0, 0, 0, 1][..], &ethertype.to_be_bytes()].concat()
}
