//! A client of the socket for Samba. It shares no code with the daemon's encoder.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use ctdb_tests::{DEADLINE, TestCluster};

/// The opcodes.
pub mod control {
    pub const PROCESS_EXISTS: u32 = 0;
    pub const GET_PATH: u32 = 4;
    pub const GET_VNN_MAP: u32 = 5;
    pub const ATTACH: u32 = 18;
    pub const TRAVERSE: u32 = 20;
    pub const REGISTER: u32 = 23;
    pub const DEREGISTER: u32 = 24;
    pub const ENABLE_SEQUENCE: u32 = 26;
    pub const GET_PID: u32 = 30;
    pub const GET_NODE: u32 = 35;
    pub const TCP_CLIENT: [u32; 3] = [44, 159, 160];
    pub const ATTACH_PERSISTENT: u32 = 61;
    pub const UPTIME: u32 = 69;
    pub const GET_PUBLIC_ADDRESSES: u32 = 90;
    pub const GET_NODE_MAP: u32 = 91;
    pub const COMMIT: u32 = 119;
    pub const DELETION_HINT: u32 = 128;
    pub const SET_READ_ONLY: u32 = 129;
    pub const GET_OPEN_FLAGS: u32 = 149;
    pub const CHECK_PID_SRVID: u32 = 151;
    pub const PUSH_RECORD: u32 = 162;
}

/// The operations.
pub const CALL: u32 = 0;
pub const MESSAGE: u32 = 5;
pub const CONTROL: u32 = 7;

/// The functions of a call.
pub const MIGRATE: u32 = 0xff00_0001;
pub const FETCH: u32 = 0xff00_0002;
pub const FETCH_WITH_HEADER: u32 = 0xff00_0003;

/// The destinations that are no node's number.
pub const HERE: u32 = 0xf000_0001;
pub const ALL: u32 = 0xf000_0004;

/// The flag of a control that wants no reply.
pub const NO_REPLY: u32 = 1;
/// The length of the header that starts each record.
pub const HEADER: usize = 24;

pub fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_ne_bytes()).collect()
}

pub fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(bytes[offset..][..4].try_into().unwrap())
}

pub fn packet(operation: u32, dest: u32, reqid: u32, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    [words(&[32 + body.len() as u32, 0x4354_4442, 1, 0, operation, dest, 0, reqid]), body].concat()
}

pub fn call_packet(reqid: u32, db: u32, function: u32, key: &[u8]) -> Vec<u8> {
    let flags = u32::from(function == MIGRATE);
    packet(CALL, 0, reqid, &[&words(&[flags, db, function, 0, key.len() as u32, 0]), key])
}

pub fn message_packet(dest: u32, srvid: u64, data: &[u8]) -> Vec<u8> {
    packet(MESSAGE, dest, 0, &[&srvid.to_ne_bytes(), &words(&[data.len() as u32]), data])
}

pub fn control_packet(dest: u32, opcode: u32, srvid: u64, flags: u32, data: &[u8]) -> Vec<u8> {
    let rest = words(&[0, flags, data.len() as u32]);
    packet(CONTROL, dest, 1, &[&words(&[opcode, 0]), &srvid.to_ne_bytes(), &rest, data])
}

pub struct Connection {
    pub stream: UnixStream,
    /// The messages that have come before a reply.
    early: VecDeque<Vec<u8>>,
}

impl Connection {
    pub fn new(socket: &Path) -> Self {
        let stream = UnixStream::connect(socket).unwrap();
        stream.set_read_timeout(Some(2 * DEADLINE)).unwrap();
        stream.set_write_timeout(Some(2 * DEADLINE)).unwrap();
        Self { stream, early: VecDeque::new() }
    }

    pub fn to(cluster: &TestCluster, node: usize) -> Self {
        Self::new(cluster.samba_socket(node).unwrap())
    }

    /// Sends bytes. If the daemon has closed the connection, the next read shows that.
    pub fn write(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).ok();
    }

    /// The next packet, unless the daemon closes the connection.
    pub fn read(&mut self) -> Option<Vec<u8>> {
        let mut fill = |part: &mut [u8]| match self.stream.read_exact(part) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => panic!("no packet"),
            result => result.ok(),
        };
        let mut packet = vec![0; 4];
        fill(&mut packet)?;
        packet.resize(word(&packet, 0) as usize, 0);
        fill(&mut packet[4..]).map(|()| packet)
    }

    fn reply(&mut self, operation: u32) -> Option<Vec<u8>> {
        loop {
            let packet = self.read()?;
            if word(&packet, 16) != MESSAGE {
                assert_eq!(word(&packet, 16), operation + 1);
                return Some(packet);
            }
            self.early.push_back(packet);
        }
    }

    /// Sends a control to this node.
    pub fn send(&mut self, opcode: u32, srvid: u64, data: &[u8]) {
        self.write(&control_packet(HERE, opcode, srvid, 0, data));
    }

    /// The status and data of a control's reply, unless the daemon closes the connection.
    pub fn receive(&mut self) -> Option<(u32, Vec<u8>)> {
        let packet = self.reply(CONTROL)?;
        Some((word(&packet, 32), packet[44..][..word(&packet, 36) as usize].into()))
    }

    #[track_caller]
    pub fn status(&mut self, opcode: u32, srvid: u64) -> u32 {
        self.send(opcode, srvid, &[]);
        self.receive().expect("the connection is open").0
    }

    /// A control's answer, unless it is refused.
    #[track_caller]
    pub fn control(&mut self, opcode: u32, data: &[u8]) -> Option<Vec<u8>> {
        self.send(opcode, 0, data);
        let (status, data) = self.receive().expect("the connection is open");
        (status == 0).then_some(data)
    }

    /// Waits until the daemon has taken all that was sent, and checks that no other reply is due.
    #[track_caller]
    pub fn sync(&mut self) {
        assert_eq!(self.control(control::GET_PUBLIC_ADDRESSES, &[]), Some(words(&[0])));
    }

    #[track_caller]
    pub fn registered(mut self, srvid: u64) -> Self {
        assert_eq!(self.status(control::REGISTER, srvid), 0);
        self
    }

    /// Returns the database's number, and its file.
    #[track_caller]
    pub fn attach(&mut self, opcode: u32, name: &str) -> (u32, PathBuf) {
        let number = self.control(opcode, format!("{name}\0").as_bytes()).unwrap();
        let path = String::from_utf8(self.control(control::GET_PATH, &number).unwrap()).unwrap();
        (word(&number, 0), path.strip_suffix('\0').unwrap().into())
    }

    /// The reqid and data of a call's reply, unless the daemon closes the connection.
    pub fn call_reply(&mut self) -> Option<(u32, Vec<u8>)> {
        let packet = self.reply(CALL)?;
        Some((word(&packet, 28), packet[40..][..word(&packet, 36) as usize].into()))
    }

    pub fn call(&mut self, db: u32, function: u32, key: &[u8]) -> Option<Vec<u8>> {
        self.write(&call_packet(7, db, function, key));
        self.call_reply().inspect(|(reqid, _)| assert_eq!(*reqid, 7)).map(|(_, data)| data)
    }

    /// The srvid and data of the next message.
    #[track_caller]
    pub fn message(&mut self) -> (u64, Vec<u8>) {
        let packet = self.early.pop_front().or_else(|| self.read()).expect("a message comes");
        assert_eq!(word(&packet, 16), MESSAGE);
        let srvid = u64::from_ne_bytes(packet[32..40].try_into().unwrap());
        (srvid, packet[44..][..word(&packet, 40) as usize].into())
    }
}
