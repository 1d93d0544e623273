//! The classes that are answered without queueing, such as static files beside an application that
//! is overloaded. They never wait.

use fareway_routing::Class;

/// A class is quick once this many of its answers in a row have been.
const IN_A_ROW: u8 = 8;
/// Classes are kept in a table of this many rows.
const ROWS: usize = 251;

pub(super) struct QuickClasses([u8; ROWS]);

impl Default for QuickClasses {
    fn default() -> Self {
        Self([0; ROWS])
    }
}

impl QuickClasses {
    pub(super) fn on_answer(&mut self, class: Class, is_quick: bool) {
        let in_a_row = &mut self.0[class.row(ROWS)];
        *in_a_row = if is_quick { in_a_row.saturating_add(1) } else { 0 };
    }

    pub(super) fn contains(&self, class: Class) -> bool {
        self.0[class.row(ROWS)] >= IN_A_ROW
    }
}
