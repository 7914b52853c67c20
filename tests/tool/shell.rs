//! Tests of `ctdb shell`.

use std::fs::{self, File};

use ctdb_tests::{DEADLINE, Shell, cluster, ctdb, eventually, run};

#[test]
fn each_command_gets_one_line_and_a_bad_one_changes_nothing() {
    let cluster = cluster!(1);
    let mut shell = Shell::start(ctdb!(), cluster.socket(0));
    let long_key = format!("put db {} value", "k".repeat(libctdb::MAX_KEY + 1));
    for (command, answer) in [
        ("get db key", "not-found"),
        ("put db key ''", "ok"),
        ("get db key", r#"ok """#),
        (r#"put db key "a b\n\x1b\xff""#, "ok"),
        ("put db key two words", "invalid"),
        (&long_key, "invalid"),
        ("get '' key", "invalid"),
        ("get db key", r#"ok "a b\n\x1b\xff""#),
        ("delete db key", "ok"),
        ("get db key", "not-found"),
        ("close db key 1", "not-held"),
        ("lock db key 1 shared 0xffffffffffffffff 2", "invalid"),
    ] {
        let got =
            if answer == "invalid" { shell.ask_first_word(command) } else { shell.ask(command) };
        assert_eq!(got, answer, "{command}");
    }
}

#[test]
fn a_script_from_windows_gives_the_clean_answers() {
    let cluster = cluster!(1);
    let script =
        "\u{feff}# set up\r\nPUT\tdb clé \"a b\"\r\n\r\nGet db clé  # read it\r\nget db CLÉ";
    let path = cluster.dir().join("script");
    fs::write(&path, Vec::from_iter(script.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let ran = run(ctdb!("--socket", cluster.socket(0), "shell").stdin(File::open(path).unwrap()));
    assert_eq!(ran.ok(), "ok\nok \"a b\"\nnot-found\n");
}

#[test]
fn a_handle_lasts_as_long_as_its_shell() {
    let cluster = cluster!(2);
    let [mut first, mut second] = [0, 1].map(|node| Shell::start(ctdb!(), cluster.socket(node)));
    assert_eq!(first.ask("open db file 1 0x3 0"), "ok");
    let refusal = second.ask("open db file 1 0x3 0");
    assert!(refusal.starts_with("conflict") && refusal.ends_with("on node 0"), "{refusal}");
    drop(first);
    eventually(DEADLINE, || second.ask("open db file 1 0x3 0") == "ok");
}

#[test]
fn a_shell_outlives_its_daemon() {
    let mut cluster = cluster!(1);
    let mut shell = Shell::start(ctdb!(), cluster.socket(0));
    assert_eq!(shell.ask("open db file 1 0x3 0"), "ok");
    cluster.kill(0).unwrap();
    cluster.up().unwrap();
    eventually(DEADLINE, || shell.ask("get db file") == "not-found");
    assert_eq!(shell.ask("close db file 1"), "not-held");
}

#[test]
fn a_script_can_quit_and_can_stop_at_its_first_bad_line() {
    let cluster = cluster!(1);
    let shell = |options: &[&str], script: &str| {
        let path = cluster.dir().join("script");
        fs::write(&path, script).unwrap();
        run(ctdb!("--socket", cluster.socket(0), "shell")
            .args(options)
            .stdin(File::open(path).unwrap()))
    };
    let said = shell(&[], "help\nbad\nquit\nput db key late").ok();
    let words = Vec::from_iter(said.lines().map(|line| line.split(' ').next().unwrap()));
    assert!(words == ["ok", "invalid", "ok"] && said.contains("commit DB STEP"), "{said}");
    shell(&["--strict"], "close db key 1\nput db key\nput db key late").fails(2, "line 2");
    assert_eq!(shell(&["--strict"], "get db key").ok(), "not-found\n");
}
