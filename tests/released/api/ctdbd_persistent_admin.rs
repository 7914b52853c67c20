//! The released items of `ctdbd::persistent::admin`.

use std::path::Path;

use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Answer, Ask, Change};
use ctdbd::persistent::admin::{
    ask, commit, inspect, restore, save, settled_standing, standing, trouble, verify, wait_for,
};
use ctdbd::persistent::format::Database;
use ctdbd::persistent::report::{Standing, Verified};
use libctdb::Client;

released! {
    fn ask(&Client, DbId, &Ask) -> anyhow::Result<Answer>;
    fn commit(&Client, DbId, Change) -> anyhow::Result<()>;
    fn inspect(&Path) -> anyhow::Result<Database>;
    fn restore(&Client, &str, &Path) -> anyhow::Result<Database>;
    fn save(&Client, &str, &Path) -> anyhow::Result<Database>;
    fn settled_standing(&Client) -> anyhow::Result<Standing>;
    fn standing(&Client) -> anyhow::Result<Standing>;
    fn trouble(&Client) -> Option<String>;
    fn verify(&Client) -> anyhow::Result<Verified>;
    fn wait_for(&Client, fn(&Standing) -> bool) -> anyhow::Result<Standing>;
}
