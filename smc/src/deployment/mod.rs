//! The deployment service: everything that changes what a host does, from the request to the
//! agent's report.
//!
//! # The path of a deploy request
//!
//! 1. **The request.** `admin-tui` writes a `Deploy` to `requestC`, with the plan that it showed.
//!    [`requests`] takes it.
//! 2. **The plan.** [`requests`] works the moves out again with `model/planning.rs`, and refuses a
//!    plan that is stale. It stores the deployment in `deploymentC`.
//! 3. **The queue.** It then writes a `Queued` to `queueC`: at once, or when a second person
//!    approves. That answers the request. All further steps run in one task, [`fleet_task`], whose
//!    state is [`fleet`].
//! 4. **The rollout.** [`rollouts`] hands the deployment to the state machine in
//!    `shared/protocol/src/rollout/`. That decides each step, and [`fleet_task`] carries out its
//!    commands.
//! 5. **`settingsC` on the agent.** [`orders`] decides what goes with each order and on whose
//!    behalf. [`agent_sender`] writes it to the agent's `settingsC`, with the rules from
//!    [`payloads`], at the rate that [`pacing`] allows. The agent picks it up in
//!    `firewall-agent/src/daemon/`, and runs nft.
//! 6. **The agent's report.** The agent writes its status to our `reportC`. [`agent_reports`]
//!    takes it, and [`agent_status`] passes it to the state machine. That gives the next order
//!    (step 5) or an outcome.
//! 7. **The outcome.** [`outcomes`] stores the commit or the abort in `deploymentC`, each
//!    firewall's new rules in `deployedC`, and the progress so far in `progressC`.
//! 8. **The watcher.** `admin-tui` follows the progress with `WatchDeployment`, which only reads
//!    and so is answered in `monitoring/watch_deployment.rs`.
//!
//! # Beside that path
//!
//! | File | Job |
//! |---|---|
//! | [`connections`] | Follows each host's registration and connection |
//! | [`gateways`], [`database_probe`] | Keep new rules from cutting off peers or the database |
//! | [`agent_facts`], [`clone_detection`] | Take in a host's facts, and notice cloned hosts |
//! | [`host_records`] | Loads and stores what is known of each host |
//! | [`ban_requests`], [`ban_delivery`] | Accept bans, and send them to the hosts |
//! | [`inbox`] | What other tasks tell the fleet's task |
//!
//! To raise an event about a host, call `Fleet::raise_event` in [`fleet`], as `set_online` there
//! does.

mod agent_facts;
mod agent_reports;
mod agent_sender;
mod agent_status;
mod ban_delivery;
mod ban_requests;
mod clone_detection;
mod connections;
mod database_probe;
mod fleet;
mod fleet_task;
mod gateways;
mod host_records;
mod inbox;
mod orders;
mod outcomes;
mod pacing;
mod payloads;
mod requests;
mod rollouts;

pub(crate) use self::database_probe::DatabaseProbe;
pub(crate) use self::fleet_task::start_fleet;
pub(crate) use self::inbox::Inbox;
pub(crate) use self::requests::serve_deployments;
