%% "Trying" is followed by a final result (TS 29.468 clauses 6.4.4 and 6.4.32). The only leg that compresses
%% must be down until the step.
-module(trying).
-export([run/0]).

run() ->
    as:connect(),
    Flows = [<<"permit out 17 from any to any">>],
    Request = (as:start([], [1]))#{
        'ROHC-Request' => [#{'Flow-Description' => Flows, 'ROHC-Profile' => 1}], 'ROHC-Max-CID' => [15]},
    #{'TMGI' := [Tmgi], 'MBMS-Bearer-Result' := [1], 'Userplane-Protocol-Result' := [First]} = as:bearer(Request),
    #{'Flow-Description' := Flows, 'ROHC-Result' := [2]} = First,
    as:step(trying),
    #{'TMGI' := Tmgi, 'MBMS-Bearer-Event' := 4, 'Userplane-Protocol-Result' := [Final]} = as:await_event(),
    #{'Flow-Description' := Flows, 'ROHC-Result' := [1]} = Final.
