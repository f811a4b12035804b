%% An agent that puts its own name in Origin-Host, so that only the first Route-Record names the AS
%% (TS 29.468 clause 5.2.1). as2 is behind this agent, and as3 is not.
-module(proxy).
-export([run/0]).

run() ->
    as:connect(),
    Start = #{'MBMS-Bearer-Request' => [as:start([], [1])]},
    #{'Result-Code' := [5003]} = as:ask_anything(Start),
    #{'Result-Code' := [5003]} = as:ask_anything(Start#{'Route-Record' => ["as3.example.net"]}),
    [1] = as:results(as:ask(Start#{'Route-Record' => ["as2.example.net"]})),
    #{'Destination-Host' := <<"as2.example.net">>} = as:await(expiry),
    as:step(notified).
