//! savnet against the draft's bytes, the real kernel and other implementations.

mod accuracy;
mod captures;
mod commands;
mod defences;
mod exports;
mod faults;
mod feed_examples;
mod feed_formats;
mod feed_gaps;
mod figure_1;
mod filters;
mod first_release;
mod interop;
mod kernel_routes;
mod live_feeds;
mod lost_routers;
mod operation;
mod privileges;
mod real_data;
mod reflector_faults;
mod reloads;
mod sessions;
mod vectors;
