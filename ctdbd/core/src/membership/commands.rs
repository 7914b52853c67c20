//! Administrators' commands, from when they are given until a recovery has carried them out.

use ctdb_protocol::Time;

use crate::api::Command;

/// The commands that call for a new generation.
#[derive(Clone, Copy, Default)]
pub struct Pending {
    pub recover: bool,
    pub reload: bool,
    /// When the node was first told to leave.
    pub leave: Option<Time>,
}

#[derive(Default)]
pub struct Commands {
    pub pending: Pending,
    /// A reload becomes pending with the next read, since one that is under way may miss the edit.
    pub reload_needs_read: bool,
    /// The commands whose generation is published. They are done when its recovery is.
    pub published: Vec<Command>,
}

impl Commands {
    /// Ends the pending ones among `commands`, and returns them. A leave stays pending, since it
    /// ends only with the node.
    pub fn take(&mut self, commands: Pending) -> impl Iterator<Item = Command> + use<> {
        self.pending.recover &= !commands.recover;
        self.pending.reload &= !commands.reload;
        let recover = commands.recover.then_some(Command::Recover);
        recover.into_iter().chain(commands.reload.then_some(Command::Reload))
    }
}
