//! Tests of `ctdb bench`.

use ctdb_tests::{cluster, ctdb, run};
use serde_json::Value;

#[test]
fn every_workload_passes_its_checks_and_prints_a_line_for_each_client() {
    let cluster = cluster!(2);
    let trace = crate::trace(cluster.dir());
    let workloads = "local-read local-write netbench create fill pipeline ring spread hot \
                     read-mostly private shifting pieces";
    for workload in workloads.split(' ') {
        let amount = if workload == "fill" { "150" } else { "0.1" };
        let ran = run(ctdb!("--json", "bench", workload, amount)
            .args([cluster.socket(0), cluster.socket(1)])
            .args(["--keys", "50", "--trace"])
            .arg(&trace));
        let lines: Vec<Value> = ran.ok().lines().map(|line| line.parse().unwrap()).collect();
        assert_eq!(lines.len(), if workload == "ring" { 1 } else { 2 }, "{workload}");
        for (client, line) in lines.iter().enumerate() {
            assert!(line["workload"] == workload && line["client"] == client, "{line}");
            let figure = |name: &str| line[name].as_f64().unwrap();
            assert!(figure("ops") > 0.0 && figure("ops_per_s") >= 0.0, "{line}");
            assert!([0.0, figure("p50_us"), figure("p99_us"), figure("max_us")].is_sorted());
            assert!(workload != "fill" || line["ops"] == 150, "{line}");
        }
    }
}

#[test]
fn wrong_arguments_are_named() {
    let cluster = cluster!(1);
    let (socket, missing) = (cluster.socket(0), cluster.dir().join("missing"));
    run(ctdb!("bench", "warm", "1", socket)).fails(2, "local-read");
    for (workload, amount) in [("hot", "0"), ("hot", "nan"), ("hot", "1e30"), ("fill", "1.5")] {
        run(ctdb!("bench", workload, amount, socket)).fails(2, "AMOUNT");
    }
    run(ctdb!("bench", "hot", "1", socket, missing)).fails(3, "missing");
    run(ctdb!("bench", "netbench", "1", socket, "--trace", missing)).fails(1, "read the trace");
}
