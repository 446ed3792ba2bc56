-- The commonest round, at half the cost: there is no crowd, nobody is in line, nothing
-- is due, and all demands can be granted. Taking turns and fair shares then decide nothing.
--
-- shortcut returns the reply that sync.lua would, and leaves the same state. In
-- any other case it returns nil, having written nothing.

local function shortcut()
  local f = fetch(KEYS[1])
  if not f or #f < FLEET_HEAD_SIZE + FLEET_ROW_SIZE then return end
  local _, _, fleetWall, fleetNow, swept, tickets, expiry, changed, longestTimeout, fleetRenewed, repaired,
    held1, held2, held3, guessed1, guessed2, guessed3, instances, fleetFrom = unpack(FLEET_HEAD, f)
  local id, seq, longest, timeout, _, h1, h2, h3, g1, g2, g3, queued, demand = unpack(INSTANCE, ARGV[2])
  fleetNow = fleetNow + min(max(0, wall - fleetWall), longest)
  if #f + 1 ~= fleetFrom + instances * FLEET_ROW_SIZE or unpack('<I', f, fleetFrom + WAITING_AT) > 0
    or not (fleetNow <= expiry) or timeout > longestTimeout or repaired == 1 or math.abs(wall - fleetRenewed) > MINUTE then
    return
  end
  local inFleet = locate(f, fleetFrom, FLEET_ROW_SIZE, id)
  if not inFleet or locate(f, fleetFrom, FLEET_ROW_SIZE, summaryID(1)) then return end
  local _, _, _, _, _, wasH1, wasH2, wasH3, wasG1, wasG2, wasG3, _, _, _, _, _, _, lastSeq = unpack(FLEET_ROW, f, inFleet)
  if seq <= lastSeq then return end

  local p, request = fetch(KEYS[FIRST_POOL]), ARGV[3]
  if not p or #p < POOL_HEAD_SIZE then return end
  local _, _, poolWall, now, epoch, used, version, t1, t2, t3, t4, refused, checked, poolRenewed, _,
    use1, use2, use3, bucketCount, users, at = unpack(POOL_HEAD, p)
  local _, cap, guess, capOfAll, p1, p2, p3, poolQueued, known, newVersion, limit, poolCap, _, _, lifted, paused, newlyRefused, _,
    asked, quotas, settlements, observations, firstDemand = unpack(REQUEST, request)
  local poolFrom, elapsed = at + bucketCount * BUCKET_SIZE, max(0, wall - poolWall)
  now = now + elapsed
  if #p + 1 ~= poolFrom + users * POOL_ROW_SIZE or (users > 0 and unpack('<I', p, poolFrom + WAITING_AT) > 0) or not (now < 2 ^ 53)
    or known ~= version or newVersion ~= 0 or checked ~= changed or math.abs(wall - poolRenewed) > MINUTE then
    return
  end
  local inPool = locate(p, poolFrom, POOL_ROW_SIZE, id)
  local wasP1, wasP2, wasP3 = 0, 0, 0
  if inPool then wasP1, wasP2, wasP3 = unpack('<III', p, inPool + HELD_AT) end

  -- The slots, as if all were granted. Counting everybody against each cap is on the safe side.
  limit = min(limit, poolCap)
  p3, h3, g3 = p3 + asked, h3 + asked, lifted == 1 and g3 or g3 + asked
  use1, use2, use3 = use1 + p1 - wasP1, use2 + p2 - wasP2, use3 + p3 - wasP3
  held1, held2, held3 = held1 + h1 - wasH1, held2 + h2 - wasH2, held3 + h3 - wasH3
  guessed1, guessed2, guessed3 = guessed1 + g1 - wasG1, guessed2 + g2 - wasG2, guessed3 + g3 - wasG3
  local capped = asked > 0 and cap > 0 and not (guess == 1 and lifted == 1)
  if asked > 0 and (now < paused or indexDue(used) or use1 + use2 + use3 > limit) then return end
  if t1 < RAMPED_UP and version == 0 and t1 + asked >= RAMPED_UP then return end -- the key's lifetime changes
  if capped and (guess == 1 and guessed1 + guessed2 + guessed3 or held1 + held2 + held3) > min(cap, capOfAll) then return end

  local fleetPeers, poolPeers = 1, 1
  local counted = guess == 1 and '<xxxxxxxxxxxxIIIIxxxxxxxxxxxxxxxxI' or '<IIIxxxxxxxxxxxxIxxxxxxxxxxxxxxxxI'
  for other = fleetFrom, #f, FLEET_ROW_SIZE do
    if other ~= inFleet then
      local a, b, c, stated, waiting = unpack(counted, f, other + HELD_AT)
      if capped and stated > a + b + c then return end -- slots may be kept for it
      if a + b + c + stated + waiting > 0 then fleetPeers = fleetPeers + 1 end
    end
  end
  poolPeers = poolPeers + users - (inPool and 1 or 0) -- a pool has no row for an idle instance

  local taken, buckets = {t1, t2, t3, t4}, decodeBuckets(p, at, bucketCount)
  for i = 1, bucketCount do refill(buckets[i], now, elapsed) end
  local pool = {now = now, epoch = epoch, taken = taken, buckets = buckets}
  local planned, corrections = describe(pool, request, firstDemand + asked * DEMAND_SIZE, quotas)
  observe(pool, request, settle(pool, request, corrections, settlements), observations)
  for n = 0, asked - 1 do
    local priority, hasTotal, hasSlot, c1, c2, c3, c4 = unpack('<BBBxxdddd', request, firstDemand + n * DEMAND_SIZE)
    if priority < NORMAL or hasTotal + hasSlot > 0 then return end
    local cost = {c1, c2, c3, c4}
    for _, b in ipairs(planned) do
      if not b.quota.waived and shortfall(b, now, 0, cost[b.unit + 1] + b.quota.reserve) > 0 then return end
      b.debt = b.debt + cost[b.unit + 1]
    end
    t1, t2, t3, t4, used = t1 + c1, t2 + c2, t3 + c3, t4 + c4, wall
  end

  dropFull(buckets)
  refused, poolQueued = refused + newlyRefused, max(0, poolQueued - asked)
  local myRow = ''
  if p1 + p2 + p3 + poolQueued > 0 then
    myRow = pack(POOL_ROW, id, 0, 0, 0, 0, p1, p2, p3, 0, NO_COST, poolQueued, poolCap)
  end
  users = users + (#myRow > 0 and 1 or 0) - (inPool and 1 or 0)
  inPool = inPool or #p + 1
  call('HSET', KEYS[FIRST_POOL], 'state',
    pack(POOL_HEAD, MARK, FORMAT, wall, now, epoch, used, version, t1, t2, t3, t4, refused, checked, poolRenewed, limit,
      use1, use2, use3, #buckets, users)
    .. encodeBuckets(buckets) .. sub(p, poolFrom, inPool - 1) .. myRow .. sub(p, inPool + POOL_ROW_SIZE))
  call('HSET', KEYS[1], 'state',
    pack(FLEET_HEAD, MARK, FORMAT, wall, fleetNow, swept, tickets + asked, min(expiry, fleetNow + timeout), changed, longestTimeout,
      fleetRenewed, 0, held1, held2, held3, guessed1, guessed2, guessed3, instances)
    .. sub(f, fleetFrom, inFleet - 1)
    .. pack(FLEET_ROW, id, 0, 0, 0, 0, h1, h2, h3, g1, g2, g3, demand, 0, NO_KEY, max(0, queued - asked), cap, guess, seq,
      fleetNow + timeout)
    .. sub(f, inFleet + FLEET_ROW_SIZE))
  return '\0\0'
    .. pack(RESULT, 0, 0, 0, 0, asked, poolPeers, use1 + use2 + use3, 0, 0, version, epoch, now, refused, t1, t2, t3, t4, fleetPeers, instances, 0)
end

local quick = #ARGV == 5 and KEYS[FIRST_POOL] and shortcut()
if quick then return quick end
