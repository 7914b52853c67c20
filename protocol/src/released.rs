//! The names under which renamed methods were released. Each renamed type or constant keeps its
//! released name in a hidden `pub use` in its own module.

use crate::vnnmap::{Roster, VnnRange};

#[doc(hidden)]
impl Roster {
    pub fn span(&self) -> VnnRange {
        self.serving_vnns()
    }
}
