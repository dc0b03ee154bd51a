//! What is read from an SCL file, and what is refused.

use super::*;

fn parse(text: &str) -> Document {
    Document::parse(text.as_bytes()).unwrap()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    Document::parse(bytes.as_ref()).unwrap_err().to_string()
}

#[test]
fn addresses_blocks_and_inputs_are_read() {
    let document = parse(EXAMPLE);
    let text = |text: &str| Some(text.to_owned());
    let trip = Address {
        kind: StreamKind::Goose,
        line: 8,
        device: "Prot".into(),
        block: "Trip".into(),
        mac: text("01-0C-CD-01-00-01"),
        appid: text("3001"),
        vlan: text("010"),
        ip: None,
    };
    assert_eq!(document.access_points[0].addresses, [trip]);
    assert_eq!(document.access_points[0].ips, ["198.18.0.11"]);
    let [feeder, busbar, unit] = &document.ieds[..] else { panic!("{document:?}") };
    let signals: Vec<_> = feeder.inputs.iter().map(|input| &input.signal.0).collect();
    assert_eq!(signals, ["/", "MU/TCTR1.Amp.q"]);
    assert_eq!(busbar.devices[0].name, text("BB1"));
    assert_eq!(busbar.devices[0].blocks[1].subscribers, ["Feeder"]);
    assert_eq!(unit.devices[0].blocks[0].rate, Some(96_000));
}

#[test]
fn however_it_was_saved_it_reads_the_same() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{EXAMPLE}");
    let latin =
        |name| -> Vec<u8> { EXAMPLE.replace("UTF-8", name).chars().map(|c| c as u8).collect() };
    let prefixed = EXAMPLE.replace('<', "<s:").replace("<s:/", "</s:").replace("<s:?", "<?");
    let variants: [Vec<u8>; 13] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(EXAMPLE, u16::to_le_bytes),
        latin("ISO-8859-1"),
        latin("windows-1252"),
        EXAMPLE.replace("UTF-8", "ISO-8859-1").into(),
        EXAMPLE.replace('\n', "\r\n").into(),
        EXAMPLE.replace('"', "'").into(),
        EXAMPLE.replace('é', "&#233;").replace(">Feeder<", ">&#x46;eeder<").into(),
        EXAMPLE.replace(">3001<", "> 30<!-- ! --><![CDATA[01]]>\t<").into(),
        EXAMPLE.replace("<Header", "<Private><IED name='ghost'/></Private><Header").into(),
        prefixed.into(),
    ];
    for (index, bytes) in variants.iter().enumerate() {
        assert!(looks_like_xml(bytes), "variant {index}");
        assert_eq!(Document::parse(bytes), Ok(parse(EXAMPLE)), "variant {index}");
    }
    assert!(refusal(latin("UTF-8")).starts_with("line 3: byte 0xe8 is not UTF-8"));
}

#[test]
fn another_code_page_is_read_while_the_names_are_ascii() {
    let bytes =
        |text: &str| -> Vec<u8> { text.replace("UTF-8", "GBK").chars().map(|c| c as u8).collect() };
    let plain_names = EXAMPLE.replace('é', "e");
    assert_eq!(Document::parse(&bytes(&plain_names)), Ok(parse(&plain_names)));
    assert!(refusal(bytes(EXAMPLE)).starts_with("line 28: a name is not ASCII"));
}

#[test]
fn no_entity_is_expanded_or_fetched() {
    let laughs = (1..30).map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(9)));
    let dtd = format!(
        "<!DOCTYPE SCL SYSTEM 'absent.dtd' [<!ENTITY e0 'ha'>{}<!ENTITY file SYSTEM 'absent.txt'>]><SCL",
        laughs.collect::<String>()
    );
    let text = EXAMPLE.replace("<SCL", &dtd);
    let unused = text.replace("Sète\"/>", "&e29;\">&e29;&file;</Header>");
    assert_eq!(parse(&unused), parse(EXAMPLE));
    assert!(
        refusal(text.replace("3001", "&file;")).starts_with("line 11: the entity &file; is not")
    );
    assert!(refusal(text.replace("10001", "&e29;")).contains("the entity &e29; is not expanded"));
}

#[test]
fn the_limits_are_exact() {
    let nested = |depth: usize| {
        format!("<SCL>{}{}</SCL>", "<a>".repeat(depth - 1), "</a>".repeat(depth - 1))
    };
    parse(&nested(MAX_DEPTH));
    assert!(refusal(nested(MAX_DEPTH + 1)).contains("nested more than 128 deep"));
    parse(&EXAMPLE.replace("BB1", &"x".repeat(MAX_VALUE)));
    assert!(refusal(EXAMPLE.replace("BB1", &"x".repeat(MAX_VALUE + 1))).contains("1024 bytes"));
    assert!(refusal(EXAMPLE.replace("3001", &"&amp;".repeat(5000))).contains("1024 bytes"));
}

#[test]
fn a_file_cut_anywhere_is_refused() {
    for length in (0..EXAMPLE.trim_end().len()).step_by(7) {
        assert!(Document::parse(&EXAMPLE.as_bytes()[..length]).is_err(), "{length}");
    }
    assert!(refusal(EXAMPLE.replace("</SCL>", "")).contains("cut short"));
}

#[test]
fn other_xml_is_refused_with_its_line() {
    assert_eq!(refusal("\n<html/>"), "line 2: this is not SCL: it holds <html>, not <SCL>");
    let unbalanced = refusal(EXAMPLE.replacen("</GSE>", "</G\u{1b}E>", 1));
    assert!(unbalanced.starts_with("line 14: the XML is malformed"), "{unbalanced}");
    assert!(!unbalanced.contains('\u{1b}'));
}
