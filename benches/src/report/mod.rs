//! Presents the results of a run, as text and as a chart.

mod chart;
mod tables;
mod targets;

pub use self::chart::chart;
pub use self::tables::text;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::Metric;
    use crate::plan::{Section, System};
    use crate::results::Results;

    fn results() -> Results {
        let mut results = Results::new(3, 1000);
        for (ours, samba) in [(9e3, 1e3), (90e3, 3e3), (6e3, 2e3)] {
            results.add(Section::Throughput, "ring", System::Ours, vec![(Metric::OpsPerS, ours)]);
            results.add(Section::Throughput, "ring", System::Samba, vec![(Metric::OpsPerS, samba)]);
        }
        for (system, seconds) in [(System::Ours, 1.0), (System::Ours, 3.0), (System::Samba, 30.0)] {
            results.add(Section::Failover, "silent node", system, vec![(Metric::Worst, seconds)]);
        }
        serde_json::from_str(&serde_json::to_string(&results).unwrap()).unwrap()
    }

    #[test]
    fn targets_are_judged_by_ratios_of_medians_and_only_if_measured() {
        let text = targets::text(&results()).unwrap();
        let lines =
            text.lines().skip(1).map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
        let lines: Vec<_> = lines.collect();
        assert!(lines[0].starts_with("ring") && lines[0].ends_with("4.50x at least 6.00x MISSED"));
        assert!(lines[1].starts_with("silent") && lines[1].ends_with("15.0x at least 10.0x met"));
        assert_eq!(lines.len(), 2);
    }

    #[test]
    fn the_chart_shows_the_measured_ratio_and_needs_a_measurement() {
        assert!(chart(&results(), Section::Throughput).unwrap().contains(">4.50x<"));
        assert!(chart(&results(), Section::Failover).is_err());
    }
}
