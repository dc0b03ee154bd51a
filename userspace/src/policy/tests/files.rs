//! Files as editors save them, and the policies that ship with the project.

use std::fs;

use super::*;

#[test]
fn every_unicode_encoding_and_line_ending_gives_the_same_policy() {
    let expected = parse(EVERY_KEY).unwrap();
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n"] {
            let text = format!("{mark}# 変電所 🔌\n{EVERY_KEY}").replace('\n', ending);
            for bytes in
                [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into()]
            {
                assert_eq!(parse(bytes).as_ref(), Ok(&expected));
            }
        }
    }
}

#[test]
fn what_cannot_be_decoded_is_refused_at_its_line() {
    let wide = utf16("\u{feff}version = 1\n# 🔌", u16::to_le_bytes);
    let cases: [(&[u8], &str); 6] = [
        (b"version = 1\n\nname = 'S\xfcd'", ":3: byte 0xfc is not UTF-8"),
        (&wide[..wide.len() - 1], ":2: the UTF-16 text is damaged"),
        (&wide[..wide.len() - 2], ":2: the UTF-16 text is damaged"),
        (b"\xff\xfe\0\0v\0\0\0", ":1: the file is in UTF-32"),
        (b"\xd4\xc3\xb2\xa1\x02\0\x04\0\0\0\0\0", ":1: this is not a text file"),
        (b"version = 1\rname = 'a'\r", "LF or CRLF"),
    ];
    for (bytes, expected) in cases {
        let message = parse(bytes).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn size_and_nesting_are_bounded() {
    let mut bytes = b"version = 1\n#".to_vec();
    bytes.resize(MAX_FILE_BYTES, b' ');
    assert_eq!(parse(&bytes), Ok(Policy::empty()));
    let endless = Policy::load(Path::new("/dev/zero")).unwrap_err();
    assert!(endless.to_string().contains("larger than 16 MiB"), "{endless}");
    for deep in ["[", "{a="].map(|open| format!("a = {}", open.repeat(100_000))) {
        assert!(parse(deep).unwrap_err().to_string().contains("nest"));
    }
    let dotted = format!("{}a = 1", "a.".repeat(100_000));
    assert!(parse(dotted).unwrap_err().to_string().contains("nest"));
}

#[test]
fn twice_the_authenticated_links_take_twice_the_allocations() {
    let [few, many] = [100, 200].map(|count| {
        let link = |n| DNP3.replace("= 2 }", &format!("= {n} }}\nauthenticate = 'challenge'"));
        let body = (0..count).map(link).collect::<String>() + PEER;
        crate::io::allocations::during(|| drop(policy(&body)))
    });
    assert!(many < few * 5 / 2, "{few} for 100 links, {many} for 200");
}

#[test]
fn a_file_that_cannot_be_read_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for path in [folder.path().join("absent.toml"), folder.path().into()] {
        let message = Policy::load(&path).unwrap_err().to_string();
        assert!(message.starts_with(&format!("{}: cannot read", path.display())), "{message}");
    }
}

#[test]
fn every_example_loads_without_a_warning() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(paths.len() >= 3);
    for path in paths {
        let policy = Policy::load(&path).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(policy.warnings(), [""; 0], "{}", path.display());
    }
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}
