//! Tests of reading the shell's input, without a daemon.

use super::command::Line;
use super::lines::{Lines, MAX_LINE};

const SCRIPT: &str = "put db café \"a b\"\nget db café\nopen db 名 1 0x3 7\n\
                      lock db 名 1 exclusive 0 0xa\nunlock db 名 1 0 10\nclose db 名 1\ndelete db 上\n";

/// Parses a script. Returns the number of each line that gets an answer, and its command or
/// refusal.
fn read(script: &[u8], limit: usize) -> Vec<(usize, Result<Line, String>)> {
    let mut lines = Lines::new(script, limit).unwrap();
    let parsed = std::iter::from_fn(|| lines.read().unwrap())
        .map(|line| line.and_then(|line| Line::parse(&line)))
        .map(|command| command.map_err(|error| error.to_string()).transpose());
    (1..).zip(parsed).filter_map(|(number, command)| Some((number, command?))).collect()
}

fn commands(script: &[u8]) -> Vec<Line> {
    read(script, MAX_LINE).into_iter().map(|(_, command)| command.unwrap()).collect()
}

fn encodings(text: &str) -> [Vec<u8>; 3] {
    let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    [text.into(), little, text.encode_utf16().flat_map(u16::to_be_bytes).collect()]
}

#[test]
fn a_script_means_the_same_however_it_was_saved() {
    let clean = commands(SCRIPT.as_bytes());
    assert_eq!(clean.len(), 7);
    let untidy = format!("\n# a comment\n{}", SCRIPT.replace('\n', "  # why\n \n\t"));
    let upper_case = SCRIPT.replace("lock", "LOCK").replace("exclusive", "Exclusive");
    for text in [SCRIPT.trim_end().into(), SCRIPT.replace("db ", "db\t\u{a0}"), untidy, upper_case]
    {
        for (mark, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r\n"), ("\u{feff}", "\r")] {
            for saved in encodings(&format!("{mark}{}", text.replace('\n', end))) {
                assert_eq!(commands(&saved), clean, "{}", saved.escape_ascii());
            }
        }
    }
}

#[test]
fn a_bad_line_is_refused_by_its_number_and_the_next_is_read() {
    let long = [b"put db key ", &[b'x'; 99][..]].concat();
    let bad: [(&[u8], &str); 8] = [
        (&long, "at most 40 characters"),
        (b"put db key caf\xe9", "0xe9 is not UTF-8"),
        (b"g\0e\0t\0", "NUL"),
        (b"put db key two words", "put DB KEY VALUE"),
        (b"put db key #fff", "starts with #"),
        (b"open db key 1 3 8", "SHARE is"),
        (b"lock db key 1 both 0 1", "shared or exclusive"),
        (b"fetch db key", "is not one of put, get"),
    ];
    for (line, why) in bad {
        match &read(&[b"# caf\xe9\r\n\r\n", line, b"\r\nget db key"].concat(), 40)[..] {
            [(3, Err(refusal)), (4, Ok(_))] if refusal.contains(why) => {}
            other => panic!("{}: {other:?}", line.escape_ascii()),
        }
    }
}

#[test]
fn damaged_scripts_give_commands_or_one_short_line_of_refusal() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..5000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut script = random.choice(encodings(SCRIPT)).unwrap();
        for _ in 0..random.usize(1..12) {
            let at = random.usize(..script.len() - 3);
            let awkward = *random.choice(b"\"'\\#x0 \r\n\0\x1b\xff\xfe").unwrap();
            let new = vec![if random.bool() { awkward } else { random.u8(..) }; random.usize(..3)];
            script.splice(at..at + random.usize(..3), new);
        }
        for (_, command) in read(&script, 48) {
            let Err(why) = command else {
                accepted += 1;
                continue;
            };
            assert!(why.len() < 1000 && !why.contains(char::is_control), "seed {seed}: {why:?}");
            refused += 1;
        }
    }
    assert!(accepted > 1000 && refused > 1000, "{accepted} accepted, {refused} refused");
}
