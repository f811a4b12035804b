#!/usr/bin/env escript
%% Runs one scenario of an AS on Erlang/OTP's diameter.
%%
%%   as.escript SCENARIO HOST ADDRESS PORT [CERT KEY CA]
%%
%% A scenario is a module in the folder as/ that exports run/0, and uses the functions of as/as.erl.
%% It crashes on any answer other than the one it expects.
-mode(compile).

main([Scenario, Host, Address, Port | Tls]) ->
    Folder = filename:dirname(escript:script_name()),
    {ok, [Forms]} = diameter_make:codec({path, filename:join(Folder, "mb2c.dia")}, [return, forms]),
    load(compile:forms(Forms, [])),
    load(compile:file(filename:join([Folder, "as", "as"]), [binary, report])),
    Module = load(compile:file(filename:join([Folder, "as", Scenario]), [binary, report])),
    as:init(Host, Address, list_to_integer(Port), Tls),
    Module:run(),
    as:disconnect(),
    io:format("the scenario has passed~n").

load({ok, Module, Code}) ->
    {module, Module} = code:load_binary(Module, atom_to_list(Module), Code),
    Module.
