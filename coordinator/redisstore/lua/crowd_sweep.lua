-- Finds the dead among the crowd. Members that hold slots are probed often, since others wait
-- for those. The rest are probed in rotation, which also notices any that have gone silent.

do
  local ORDER = crowd.ORDER
  local PROBE_HOLDERS_EVERY, PROBE_IDLE_EVERY, FEWEST_PROBES = 200e3, 3e6, 8

  -- dueInRotation lists the entries of as many members as the time since the last sweep calls for.
  local function dueInRotation(head, now)
    local share = (now - head.swept) / PROBE_IDLE_EVERY
    local wanted = max(FEWEST_PROBES, math.ceil(crowd.members() * min(1, share)))
    if share >= 1 then head.cursor = NO_KEY end
    local entries = call('ZRANGEBYLEX', ORDER, '(m' .. head.cursor, '(n', 'LIMIT', 0, wanted)
    head.swept, head.cursor = now, #entries > 0 and #entries == wanted and sub(entries[#entries], 2) or NO_KEY
    return entries
  end

  -- sweep drops the members that are found dead or silent, and reports whether any of them
  -- held or wanted a slot.
  function crowd.sweep(fleet)
    local head, me, busy = crowd.head, fleet.me.id, false
    if not head then return false end

    local function drop(r)
      if not r then return end
      crowd.drop(fleet, r)
      busy = busy or r.holder or r.pools ~= ''
    end
    if fleet.now >= head.holdersSwept + PROBE_HOLDERS_EVERY then
      head.holdersSwept = fleet.now
      for _, entry in ipairs(call('ZRANGEBYLEX', ORDER, '[h', '(i')) do
        local id = sub(entry, 2)
        if id ~= me and not survives(id, me) then drop(crowd.find(NO_KEY, id)) end
      end
    end
    for _, entry in ipairs(dueInRotation(head, fleet.now)) do
      local id = sub(entry, 2)
      local r = id ~= me and crowd.find(NO_KEY, id)
      if not r and id ~= me then crowd.damaged = true end
      if r and (r.expires < fleet.now or not survives(id, me)) then drop(r) end
    end
    if busy then crowd.wakeLines() end
    return busy
  end
end
