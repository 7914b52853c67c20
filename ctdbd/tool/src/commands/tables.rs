//! The two layouts of the commands' plain output: a table with a heading, and a list of facts.

use ctdb_platform::output;

/// Aligns `rows` under `heading`: the first `left` columns to the left, and the others to the right.
pub(crate) fn table<const N: usize>(
    heading: [&str; N],
    left: usize,
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows = [heading.map(String::from)].into_iter().chain(rows);
    output::table(&rows.map(Vec::from).collect::<Vec<_>>(), left)
}

/// Lines of the form `Name:  text`, with the texts aligned.
#[derive(Default)]
pub(crate) struct Facts(Vec<Vec<String>>);

impl Facts {
    pub(crate) fn add(&mut self, name: &str, text: impl ToString) {
        self.0.push(vec![format!("{name}:"), text.to_string()]);
    }

    pub(crate) fn finish(self) -> String {
        output::table(&self.0, usize::MAX)
    }
}
