%% Every procedure of MB2-C. The gateway must give the AS 6 TMGIs of 15 seconds, and send heartbeats.
-module(procedures).
-export([run/0]).
-import(as, [ask/1, allocate/2, release/1, results/1, start/2, act/3, qos/2, area/1]).

-define(UNKNOWN, <<16#ABCDEF:24, 16#00F110:24>>).

run() ->
    as:set(#{counter => [1]}),
    as:connect(),
    #{'Restart-Counter' := [Counter]} = ask(#{}),
    [A, B] = tmgis(),
    bearers(A),
    later(B),
    #{'Restart-Counter' := [Counter]} = as:await(heartbeat),
    expiry(B),
    restart().

tmgis() ->
    {16#11, [A, B, C, _, _, _] = All} = allocate(7, []),
    {16#09, [A]} = allocate(0, [A, ?UNKNOWN]),
    [{C, 1}, {?UNKNOWN, 4}] = release([C, ?UNKNOWN]),
    Rest = [{Tmgi, 1} || Tmgi <- lists:sort(All -- [C])],
    Rest = release([]),
    {8, []} = allocate(0, [A, B]),
    {1, Fresh} = allocate(2, []),
    Fresh.

bearers(A) ->
    Cells = <<4095:16, <<<<16#00F110:24, Cell:32>> || Cell <- lists:seq(1, 4096)>>/binary>>,
    Combined = ask(#{
        'TMGI-Allocation-Request' => [#{'TMGI-Number' => 1}], 'TMGI-Deallocation-Request' => [#{'TMGI' => [?UNKNOWN]}],
        'MBMS-Bearer-Request' => [
            (start([A], [1]))#{'MB2U-Security' => [1]}, start([A], [1, 2]), start([A], [2]), start([?UNKNOWN], [1]),
            (start([], lists:seq(1, 256)))#{'MBMS-Cell-List' => [Cells]}]}),
    [1, 16#20, 1, 8, 1] = results(Combined),
    #{'TMGI-Allocation-Response' := [#{'TMGI' := [Spare], 'MBMS-Session-Duration' := [<<Seconds:17, 0:7>>]}],
      'TMGI-Deallocation-Response' := [#{'TMGI-Deallocation-Result' := [4]}],
      'MBMS-Bearer-Response' := [
          #{'TMGI' := [A], 'MBMS-Flow-Identifier' := [<<1:16>>], 'MBMS-Session-Duration' := [_], 'MB2U-Security' := [0],
            'BMSC-Address' := [{192, 0, 2, 1}], 'BMSC-Port' := [Port]},
          _, #{'TMGI' := [A], 'MBMS-Flow-Identifier' := [<<2:16>>], 'BMSC-Port' := [OtherPort]}, _, #{'TMGI' := [Implicit]}]} = Combined,
    true = Seconds > 0 andalso Seconds =< 15 andalso Port /= OtherPort,
    [1, 16#80, 16#20, 1, 16#800, 1, 16#40, 1, 16#10] = results(ask(#{'MBMS-Bearer-Request' => [
        (act(2, A, 1))#{'QoS-Information' => qos(65, 2)}, (act(2, A, 1))#{'QoS-Information' => qos(66, 2)},
        (act(2, A, 1))#{'MBMS-Service-Area' => area([2])}, (act(2, A, 1))#{'MBMS-Service-Area' => area([3])}, act(2, A, 1),
        act(1, A, 1), act(1, A, 1), act(1, A, 2), act(1, A, 2)]})),
    [{A, 1}, {Spare, 1}, {Implicit, 1}] = release([A, Spare, Implicit]).

later(B) ->
    In = fun(Seconds) ->
        Time = calendar:system_time_to_universal_time(os:system_time(second) + Seconds, second),
        (start([B], [1]))#{'MBMS-Start-Time' => [Time]}
    end,
    {1, [B]} = allocate(0, [B]),
    [16#400, 16#2001] = results(ask(#{'MBMS-Bearer-Request' => [In(3600), In(4)]})),
    #{'TMGI' := B, 'MBMS-Flow-Identifier' := <<1:16>>, 'MBMS-Bearer-Event' := 2} = as:await_event().

%% The DRMP is the bearer's ARP level (clause B.2.3).
expiry(B) ->
    #{'DRMP' := [5], 'TMGI-Expiry' := [#{'TMGI' := [B]}], 'MBMS-Bearer-Event-Notification' := [Event]} =
        as:await(expiry),
    #{'TMGI' := B, 'MBMS-Bearer-Event' := 1, 'MBMS-Bearer-Event-Diagnostic-Info' := [0]} = Event,
    {8, []} = allocate(0, [B]).

restart() ->
    #{'TMGI' := [Tmgi], 'MBMS-Bearer-Result' := [1]} = as:bearer(start([], [1])),
    as:set(#{counter => [2]}),
    {8, []} = allocate(0, [Tmgi]).
