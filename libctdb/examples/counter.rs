//! Adds one to a counter that the whole cluster shares, and prints it.

fn main() -> libctdb::Result<()> {
    let db = libctdb::Client::connect()?.attach("examples")?;

    let counter = db.fetch_locked(b"counter")?;
    let old = counter.value().and_then(|value| str::from_utf8(value).ok()?.parse().ok());
    let new = old.unwrap_or(0u64) + 1;
    counter.store(new.to_string().as_bytes())?;

    println!("{new}");
    Ok(())
}
