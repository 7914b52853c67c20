//! An open that is refused, waits in a queue, and is granted when the other handle closes.

use std::time::Duration;

use libctdb::{Client, Condition, Error, Event, Operation, ShareMode};

const FILE: &[u8] = b"report.doc";
const READ_WRITE: u32 = 0x3;

fn main() -> libctdb::Result<()> {
    let client = Client::connect()?;
    let (files, mut queue) = (client.attach("examples")?, client.queue()?);
    let exclusive = |handle| ShareMode { handle, access: READ_WRITE, share: 0 };

    files.open(FILE, exclusive(1))?;
    if let Err(Error::Conflict(conflict)) = files.open(FILE, exclusive(2)) {
        println!("handle 2 is refused: {conflict}");
    }

    let (waiting_files, open) = (files.with_wait(Duration::from_secs(30)), exclusive(2).to_bytes());
    queue.submit(2, &waiting_files, FILE, Operation::Append(Condition::SHARE_MODE, &open))?;
    queue.flush();
    files.close(FILE, 1)?;

    if let Some(Event::Completed(handle, result)) = queue.wait(Duration::MAX) {
        result?;
        println!("handle {handle} is open");
        files.close(FILE, handle)?;
    }
    Ok(())
}
