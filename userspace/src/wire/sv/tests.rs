use super::*;
use crate::capture::testing::{assert_unmarked, capture_of, frames, shared, tshark};
use crate::wire::apdu::testing::{damaged, frame, payloads};

const ETHERTYPE: u16 = 0x88ba;
const SAMPLE: Asdu = Asdu {
    sv_id: b"MU01",
    dat_set: None,
    smp_cnt: 3999,
    conf_rev: 1,
    refr_tm: None,
    smp_synch: 2,
    smp_rate: None,
    data: &[0, 0, 0, 9, 0, 0, 0, 0],
    smp_mod: None,
};
const SAMPLE_BYTES: &[u8] = b"\x40\x00\x00\x2e\x00\x00\x00\x00\x60\x24\x80\x01\x01\xa2\x1f\x30\x1d\
    \x80\x04MU01\x82\x02\x0f\x9f\x83\x04\x00\x00\x00\x01\x85\x01\x02\
    \x87\x08\x00\x00\x00\x09\x00\x00\x00\x00";
const FULL: Asdu = Asdu {
    dat_set: Some(b"MU01/LLN0$PhsMeas1"),
    refr_tm: Some([0x60, 0, 0, 1, 0x80, 0, 0, 0x0a]),
    smp_rate: Some(80),
    smp_mod: Some(1),
    ..SAMPLE
};

#[test]
fn one_message_is_read_and_written() {
    let pdu = Pdu::parse(SAMPLE_BYTES).unwrap();
    assert_eq!(pdu.header, Header { appid: 0x4000, length: 46, true_length: 46, reserved: [0, 0] });
    assert_eq!((pdu.no_asdu, asdus(SAMPLE_BYTES)), (1, Ok(vec![SAMPLE])));
    assert_eq!(written(&[SAMPLE]), SAMPLE_BYTES);
}

#[test]
fn a_wrong_length_or_count_is_reported_and_not_obeyed() {
    for length in [0, 8, 45, 47, u16::MAX] {
        let mut bytes = [SAMPLE_BYTES, &[0xee; 6]].concat();
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        bytes[12] = 0;
        let pdu = Pdu::parse(&bytes).unwrap();
        assert!(pdu.header.has_wrong_length());
        assert_eq!((pdu.no_asdu, asdus(&bytes)), (0, Ok(vec![SAMPLE])));
    }
}

#[test]
fn a_security_field_and_a_grandmaster_identity_are_passed_over() {
    let bytes = with_field(0x89, &[7; 8]);
    assert_eq!(asdus(&bytes), Ok(vec![SAMPLE]));
}

#[test]
fn a_second_sv_id_is_refused() {
    let error = asdus(&with_field(SV_ID, b"MU02")).unwrap_err();
    assert_eq!(error.to_string(), "ASDU has a field that is repeated or out of order");
}

#[test]
fn a_bad_asdu_is_the_last_item() {
    let mut bytes = written(&[SAMPLE; 3]);
    let second_sv_id = bytes.len() - 2 * 31 + 2;
    bytes[second_sv_id] = DAT_SET as u8;
    let pdu = Pdu::parse(&bytes).unwrap();
    let items: Vec<_> = pdu.asdus().map(|asdu| asdu.map_err(|error| error.to_string())).collect();
    assert_eq!(items, [Ok(SAMPLE), Err("svID is missing".to_owned())]);
    assert_eq!(asdus(&written(&[])).unwrap_err().to_string(), "ASDU is missing");
}

#[test]
fn whatever_survives_damage_reads_back_the_same() {
    let mut survivors = 0;
    for bytes in damaged(&written(&[FULL, SAMPLE])) {
        let Ok(read) = asdus(&bytes) else { continue };
        assert_eq!(asdus(&written(&read)), Ok(read));
        survivors += 1;
    }
    assert!(survivors > 100);
}

#[test]
fn tshark_reads_what_is_written_with_one_two_or_eight_asdus() {
    let mut sent = Vec::new();
    for (count, size) in [(1, 64), (2, 64), (8, 64), (1, 127), (1, 128), (1, 255), (1, 256)] {
        for kind in [SAMPLE, FULL] {
            let data = &vec![0x11; size];
            let samples: Vec<_> =
                (0..count).map(|smp_cnt| Asdu { smp_cnt, data, ..kind }).collect();
            let bytes = written(&samples);
            assert_eq!(asdus(&bytes), Ok(samples));
            sent.push(frame(ETHERTYPE, &bytes));
        }
    }
    let capture = capture_of(&sent);
    agrees_with_tshark(capture.path());
    assert_unmarked(capture.path());
}

#[test]
fn a_real_merging_unit_is_read_as_tshark_reads_it() {
    let Some(capture) = shared("captures/sv/le-4800hz-vlan1.pcap") else { return };
    agrees_with_tshark(&capture);
}

fn agrees_with_tshark(capture: &std::path::Path) {
    let fields = "sv.appid sv.length sv.noASDU sv.svID sv.datSet sv.smpCnt sv.confRev sv.smpSynch \
        sv.smpRate sv.smpMod sv.seqData";
    let fields: Vec<_> = fields.split(' ').collect();
    let Some(theirs) = tshark(capture, "sv", &fields) else { return };
    let frames = frames(capture);
    let ours = payloads(&frames, ETHERTYPE);
    assert!(!ours.is_empty() && ours.len() == theirs.len());
    for (payload, theirs) in ours.into_iter().zip(theirs) {
        let (pdu, asdus) = (Pdu::parse(payload).unwrap(), asdus(payload).unwrap());
        let each = |field: fn(&Asdu) -> Option<String>| {
            asdus.iter().filter_map(field).collect::<Vec<_>>().join(",")
        };
        let ours = [
            format!("{:#06x}", pdu.header.appid),
            pdu.header.true_length.to_string(),
            pdu.no_asdu.to_string(),
            each(|asdu| Some(asdu.sv_id.escape_ascii().to_string())),
            each(|asdu| Some(asdu.dat_set?.escape_ascii().to_string())),
            each(|asdu| Some(asdu.smp_cnt.to_string())),
            each(|asdu| Some(asdu.conf_rev.to_string())),
            each(|asdu| Some(asdu.smp_synch.to_string())),
            each(|asdu| Some(asdu.smp_rate?.to_string())),
            each(|asdu| Some(asdu.smp_mod?.to_string())),
            each(|asdu| Some(hex::encode(asdu.data))),
        ];
        assert_eq!(ours, *theirs);
    }
}

fn asdus(payload: &[u8]) -> Result<Vec<Asdu<'_>>, Error> {
    Pdu::parse(payload)?.asdus().collect()
}

fn written(asdus: &[Asdu]) -> Vec<u8> {
    let mut out = Vec::new();
    write(Header::new(0x4000), asdus, &mut out);
    out
}

/// [`SAMPLE`] with one more field at its end, in a PDU that has a security field.
fn with_field(tag: Tag, value: &[u8]) -> Vec<u8> {
    let mut asdu = Vec::new();
    SAMPLE.write(&mut asdu);
    ber::write(&mut asdu, tag, value);
    let mut out = Vec::new();
    Header::new(0x4000).write(&mut out, SAV_PDU, |out| {
        ber::write_unsigned(out, NO_ASDU, 1);
        ber::write(out, SECURITY[0], b"reserved");
        ber::write_nested(out, SEQ_ASDU, |out| ber::write(out, ASDU, &asdu));
    });
    out
}
