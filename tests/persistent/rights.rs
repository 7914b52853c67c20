//! What other users can do, and what a reader cannot do to the writer.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;

use ctdb_tests::{Child, as_child, cannot_run, cluster};
use ctdbd::cluster::Signal;
use libctdb::Error;
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};

use super::*;

const STRANGER: u32 = 65534;

fn ok_or_denied<T>(result: Result<T, Error>) -> &'static str {
    match result {
        Ok(_) => "ok",
        Err(Error::Denied(_)) => "denied",
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn a_user_gets_its_rights_and_no_more_by_the_socket_or_the_files() {
    if let Some(mut parent) = as_child() {
        setgroups(&[])
            .and(setgid(Gid::from_raw(STRANGER)))
            .and(setuid(Uid::from_raw(STRANGER)))
            .unwrap();
        let db = Client::connect_to(parent.receive()).unwrap().attach(DB).unwrap();
        let mut kept = None;
        loop {
            let line = parent.receive();
            let (verb, word) = line.split_once(' ').unwrap();
            parent.send(match verb {
                "get" => ok_or_denied(db.fetch(word.as_bytes())),
                "put" => ok_or_denied(db.store(word.as_bytes(), b"")),
                "delete" => ok_or_denied(db.delete(word.as_bytes())),
                "guess" => ok_or_denied(db.commit(Transaction::new().expect(word.as_bytes(), b""))),
                "create" => ok_or_denied(db.client().create_persistent(word)),
                "export" => {
                    let ask = ctdb_protocol::persistent::PersistentRequest::Export { first: true };
                    ok_or_denied(db.client().persistent(
                        ctdb_protocol::DbId::of(word),
                        &ask,
                        DEADLINE,
                    ))
                }
                "open" => {
                    fs::File::open(word).map(|file| kept = Some(file)).map_or("denied", |()| "ok")
                }
                "write" => fs::File::options().write(true).open(word).map_or("denied", |_| "ok"),
                "search" => {
                    let mut bytes = Vec::new();
                    kept.take().unwrap().read_to_end(&mut bytes).unwrap();
                    if bytes.windows(word.len()).any(|it| it == word.as_bytes()) {
                        "ok"
                    } else {
                        "denied"
                    }
                }
                _ => unreachable!(),
            });
        }
    }
    if !geteuid().is_root() {
        return cannot_run("root, to act as another user");
    }
    let cluster = cluster!(1, |config| config.group = Some(STRANGER.to_string()));
    fs::set_permissions(cluster.dir(), fs::Permissions::from_mode(0o755)).unwrap();
    let db = create(&cluster);
    db.store(b"old", b"").unwrap();
    let mut stranger = Child::spawn(cluster.socket(0).display());
    let mut may = |line: &str| {
        stranger.send(line);
        stranger.receive() == "ok"
    };
    let grant =
        |user: &str, rights| expect(&cluster, 0, &["db", "grant", DB, user, rights], 0, rights);
    let on = |verb, prefix| format!("{verb} {}", file(&cluster, 0, prefix).display());

    let rights = ["read", "change", "create", "delete", "administer"];
    let acts = ["get old", "put old", "put new", "delete new", "export users"];
    for right in ["none"].into_iter().chain(rights) {
        grant("65534", right);
        for (needed, act) in rights.into_iter().zip(acts) {
            assert_eq!(may(act), right == needed, "{act} with {right}");
        }
        assert_eq!([may("guess old"), may(&on("open", "copy-"))], [right == "read"; 2], "{right}");
        let forbidden =
            [on("write", "copy-"), on("open", "log-"), on("open", "check"), "create x".into()];
        assert!(!forbidden.iter().any(|act| may(act)));
    }

    grant("everyone", "read");
    assert!(may("get old") && may("get old") && may(&on("open", "copy-")));
    grant("everyone", "none");
    db.store(b"old", b"secret").unwrap();
    assert!(!may("get old") && !may("search secret"));
}

#[test]
fn a_stopped_reader_neither_holds_up_commits_nor_makes_the_file_grow() {
    if let Some(mut parent) = as_child() {
        let db = Client::connect_to(parent.receive()).unwrap().attach(DB).unwrap();
        for count in 0u64.. {
            let record = db.fetch(b"key").unwrap();
            assert!(
                record.bytes().len() == 50_000
                    && record.bytes().windows(2).all(|it| it[0] == it[1])
            );
            if db.client().stats().bypass == 1 || count % 1000 == 999 {
                parent.send("reading");
            }
        }
    }
    let cluster = cluster!(1);
    let db = create(&cluster);
    let churn = |rounds: u8| (0..rounds).for_each(|n| db.store(b"key", &[n; 50_000]).unwrap());
    churn(1);
    let mut reader = Child::spawn(cluster.socket(0).display());
    reader.receive();
    churn(50);
    reader.signal(Signal::SIGSTOP);
    churn(200);
    assert!(fs::metadata(file(&cluster, 0, "copy-")).unwrap().len() < 1 << 20);
    reader.signal(Signal::SIGCONT);
    reader.receive();
}
