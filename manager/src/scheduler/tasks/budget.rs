//! How many bytes one step of a cycle may load and make. What does not fit waits for the next cycle.

/// Each of these has an allowance of its own, so that large rows cannot keep small ones waiting.
#[derive(Clone, Copy)]
pub enum Cost {
    SmallRows,
    LargeRows,
    SharedValues,
    Steps,
    /// Those that are given to functions.
    Events,
    /// New tasks, results and links, which all go into the commit.
    Writes,
}

/// Which of the rows that a query has found are loaded.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Take {
    /// Whatever they cost. It is for one task, or for a number that has been measured.
    All,
    /// Each that the budget has room for. The others are left out.
    AllThatFit,
    /// The first, and then the next for as long as they fit.
    InOrder,
}

pub struct Budget {
    each: usize,
    spent: [usize; 6],
}

impl Budget {
    pub fn new(each: usize) -> Self {
        Self { each, spent: [0; 6] }
    }

    pub fn renew(&mut self) {
        self.spent = [0; 6];
    }

    /// The last thing that an allowance pays for can be of any size. So something always gets through.
    pub fn has_room(&self, cost: Cost) -> bool {
        self.spent[cost as usize] < self.each
    }

    pub fn spend(&mut self, cost: Cost, bytes: usize) {
        self.spent[cost as usize] += bytes;
    }

    /// Whether the step should take up no more work.
    pub fn is_spent(&self) -> bool {
        self.spent.iter().any(|spent| *spent >= self.each)
    }
}
