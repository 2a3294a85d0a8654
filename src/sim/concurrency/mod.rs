//! What one thread cannot show.

mod histories;
mod schedules;
