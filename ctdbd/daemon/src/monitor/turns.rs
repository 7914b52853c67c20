//! Keeps the length of the event loop's longest turn. During a turn the daemon notices nothing new.

use std::time::Duration;

use ctdb_protocol::Time;

/// The recent turns are those of the current period, and of the minute before it.
const PERIOD: Duration = Duration::from_secs(10);
const PERIODS: usize = 7;

#[derive(Clone, Copy, Default)]
pub struct Turns {
    /// The longest turn of each period, the current one first.
    periods: [Duration; PERIODS],
    period_ends: Time,
    /// The longest turn of all periods that are over.
    earlier: Duration,
}

impl Turns {
    #[inline]
    pub fn record(&mut self, length: Duration) {
        self.periods[0] = self.periods[0].max(length);
    }

    pub fn tick(&mut self, now: Time) {
        if now >= self.period_ends {
            (self.period_ends, self.earlier) = (now + PERIOD, self.longest());
            self.periods.rotate_right(1);
            self.periods[0] = Duration::ZERO;
        }
    }

    /// The longest turn since the daemon started.
    pub fn longest(&self) -> Duration {
        self.earlier.max(self.periods[0])
    }

    /// The longest turn of the last 60 to 70 s.
    pub fn longest_recent(&self) -> Duration {
        self.periods.into_iter().fold(Duration::ZERO, Duration::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_turn_is_recent_for_a_minute_and_the_longest_for_ever() {
        let (mut turns, [short, long]) = (Turns::default(), [1, 9].map(Duration::from_millis));
        turns.tick(Time::ZERO);
        turns.record(long);
        for second in 1..100 {
            turns.tick(Time::ZERO + Duration::from_secs(second));
            turns.record(short);
            let recent = if second < 70 { long } else { short };
            assert_eq!((turns.longest(), turns.longest_recent()), (long, recent));
        }
    }
}
