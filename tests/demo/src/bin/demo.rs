//! `make demo`: the paper's use case in network namespaces.

use std::io::{self, IsTerminal};

use lab::{Fleet, PASSWORD, Privilege, UseCase, enter_sandbox};

fn main() {
    enter_sandbox(Privilege::Native);
    println!("Starting an SMC, FW24 and FW42 of organisation X, FW11 of Y, and a client.");
    let lab = UseCase::start();
    let client = &lab.fleet.client;
    let web = &lab.fw24.host;
    web.serve(80);
    web.serve(8080);

    assert!(client.reaches(web.v4, 8080));

    println!("\n1. Port open: FW24 has no rules yet, and the client reaches its tcp/8080.");

    println!(
        "\n2. Deploy: seniorX pushes examples/X and deploys it.\n{}",
        indented(&lab.deploy_examples())
    );

    assert!(client.reaches(web.v4, 80) && !client.reaches(web.v4, 8080));

    println!("3. Port closed: the client still reaches tcp/80, and tcp/8080 no longer.");

    lab.senior_x.await_event(&["--firewall", "FW24"], |event| {
        event["service"] == "tcp/8080"
    });

    let events = lab
        .senior_x
        .cli(&["events", "--firewall", "FW24", "--kind", "packet"])
        .ok();

    println!(
        "\n4. Event seen: FW24 has reported the drop.\n{}",
        indented(&events)
    );

    assert!(lab.senior_y.events(&["--firewall", "FW24"]).is_empty());

    let denied = lab
        .senior_y
        .cli(&["push", &Fleet::path("examples/X").to_string_lossy()])
        .fails(3, "error");

    println!(
        "5. The other organisation denied: seniorY sees none of that, and cannot push for FW24.\n{}",
        indented(&denied.stderr)
    );

    if io::stdin().is_terminal() && io::stdout().is_terminal() {
        println!(
            "Opening the UI as seniorX, whose password is \"{PASSWORD}\". Quit it to end the lab."
        );
        lab.make_traffic();
        lab.senior_x.command(&[]).status().expect("run admin-tui");
    }
}

fn indented(text: &str) -> String {
    text.lines().map(|line| format!("     {line}\n")).collect()
}
