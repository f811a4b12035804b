// Package bpf holds MSF-U's XDP programs, compiled from the C in /bpf/src, and their
// generated bindings. The output is committed, so building needs no clang;
// `make generate` renews it.
package bpf

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel -output-stem msf -type limit -type ring_limit -type capture_limit -type capture_kind -type captured -type charge -type reason -type hop_kind -type leg -type sender -type tally -type handover -type fanout_entry MSF ../../../bpf/src/msf.c -- -Wall -Wextra -Werror -nostdinc -fno-strict-aliasing -mcpu=v3
