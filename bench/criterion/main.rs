//! Each parser and hot stage, and the whole engine. Every benchmark first checks what it measures.

mod engine;
mod wire;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion::criterion_group!(all, wire::gb, wire::sctp, engine::stages, engine::whole);
criterion::criterion_main!(all);
