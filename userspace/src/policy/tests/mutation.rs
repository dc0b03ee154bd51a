//! No input panics the reader, the account or the warnings.

use fastrand::Rng;

use super::*;

#[rustfmt::skip]
const VALUES: &[&str] = &[
    "0", "-1", "1", "65535", "4294967296", "0xffffffffffffffffff", "1e999", "nan", "true", "[]",
    "[[]]", "[{}]", "{}", "''", "' '", "'é'", "'0x'", "'-'", "'.s'", "'1é'", "'9600 8é'", "'all'",
    "'east'", "'::'", "'é:é:é:é:é:é'", "\"\\u0000\"", "1979-05-27", "'''\n'''",
];

#[test]
fn mutated_policies_are_read_or_refused_with_a_line_and_a_fix() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..5_000 {
        let mut rng = Rng::with_seed(seed);
        let mut lines: Vec<Vec<u8>> = EVERY_KEY.lines().map(Vec::from).collect();
        for _ in 0..rng.usize(1..4) {
            mutate(&mut lines, &mut rng);
        }
        match parse(lines.join(&b'\n')) {
            Ok(policy) => {
                let told = policy.account(|_| String::new()) + &policy.warnings().concat();
                assert!(is_printable(&told), "seed {seed}: {told:?}");
                accepted += 1;
            }
            Err(error) => {
                let message = error.to_string();
                let line = message.split(':').nth(1).unwrap().parse::<usize>();
                assert!(line.is_ok() && message.contains("\n  fix: "), "seed {seed}: {message}");
                assert!(is_printable(&message), "seed {seed}: {message:?}");
                refused += 1;
            }
        }
    }
    assert!(accepted > 250 && refused > 250, "{accepted} accepted, {refused} refused");
}

#[test]
fn short_runs_of_awkward_bytes_decode_to_clean_text_or_an_error() {
    let mut rng = Rng::with_seed(1);
    let alphabet = b"\0\0\xff\xfe\xef\xbb\xbf\xd8\xdca\n";
    for _ in 0..20_000 {
        let bytes: Vec<u8> = (0..rng.usize(..10)).map(|_| *rng.choice(alphabet).unwrap()).collect();
        match text::decode(&bytes) {
            Ok(text) => assert!(!text.contains('\0') && !text.starts_with('\u{feff}'), "{bytes:?}"),
            Err(error) => assert!(error.line <= bytes.len(), "{bytes:?}"),
        }
    }
}

fn mutate(lines: &mut Vec<Vec<u8>>, rng: &mut Rng) {
    let (one, other) = (rng.usize(..lines.len()), rng.usize(..lines.len()));
    let at = rng.usize(..=lines[one].len());
    match rng.u8(..8) {
        0 => lines[one].clear(),
        1 => lines.swap(one, other),
        2 => lines.insert(one, lines[other].clone()),
        3 => lines[one].insert(at, rng.u8(..)),
        4 => lines[one].truncate(at),
        5 => lines.truncate(one + 1),
        _ => {
            let line = &mut lines[one];
            line.truncate(line.iter().rposition(|&byte| byte == b'=').map_or(0, |at| at + 1));
            line.extend(rng.choice(VALUES).unwrap().bytes());
        }
    }
}

fn is_printable(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() && c != '\n' && c != '\t')
}
